"""Checkpoints: versioned, written atomically, and loaded without running any code."""

import io
import zipfile
from pathlib import Path
from typing import Any

import torch

from torch_oem._files import replacing

FORMAT = 1
NAME = "checkpoint.pt"


def save(folder: Path, contents: dict[str, Any]) -> None:
    buffer = io.BytesIO()
    torch.save({"format": FORMAT, **contents}, buffer)
    with replacing(folder / NAME) as file:
        file.write(buffer.getbuffer())


def load(folder: Path, device: torch.device | str = "cpu") -> dict[str, Any] | None:
    """Return the folder's checkpoint, or None if it has none."""
    path = folder / NAME
    if not path.exists():
        return None
    try:
        # torch does not look at the archive's checksums, and would load a flipped bit.
        with zipfile.ZipFile(path) as archive:
            if archive.testzip():
                raise ValueError
        gpus = {f"cuda:{index}": str(device) for index in range(64)}
        contents = torch.load(path, map_location=gpus, weights_only=True)
        version = int(contents["format"])
    except Exception:  # a damaged archive can fail in any way
        raise ValueError(
            f"{path} is truncated, damaged or not a torch-oem checkpoint. Restore a copy, or start without resuming"
        ) from None
    if version > FORMAT:
        raise ValueError(
            f"{path} is a checkpoint of format {version}, newer than this torch-oem's {FORMAT}: upgrade it"
        )
    return contents
