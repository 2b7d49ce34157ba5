"""Checkpoints: versioned, written atomically, and loaded without running any code."""

import io
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torch_oem._files import replacing
from torch_oem._migrations import checkpoint_from_format_1

FORMAT = 2
NAME = "checkpoint.pt"
# Format 1 stored an option such as `seed=np.int64(1)` as it came. These rebuild a number, and nothing else.
_NUMPY_SCALARS: list[Any] = [np.int64(0).__reduce__()[0], np.dtype, *(type(np.dtype(code)) for code in "?ilqfd")]


def save(folder: Path, contents: dict[str, Any]) -> None:
    buffer = io.BytesIO()
    torch.save({"format": FORMAT, **contents}, buffer)
    with replacing(folder / NAME) as file:
        file.write(buffer.getbuffer())


def load(folder: Path, device: torch.device | str = "cpu") -> dict[str, Any] | None:
    """Return the folder's checkpoint in today's format and for this device, or None if it has none."""
    path = folder / NAME
    if not path.exists():
        return None
    try:
        # torch does not look at the archive's checksums, and would load a flipped bit.
        with zipfile.ZipFile(path) as archive:
            if archive.testzip():
                raise ValueError
        with torch.serialization.safe_globals(_NUMPY_SCALARS):
            contents = torch.load(path, map_location="cpu", weights_only=True)
        version = int(contents["format"])
    except Exception:  # a damaged archive can fail in any way
        raise ValueError(
            f"{path} is truncated, damaged or not a torch-oem checkpoint. Restore a copy, or start without resuming"
        ) from None
    if version > FORMAT:
        raise ValueError(
            f"{path} is a checkpoint of format {version}, newer than this torch-oem's {FORMAT}: upgrade it"
        )
    if version == 1:
        contents = checkpoint_from_format_1(contents)
    return contents | {"estimation": _on(device, contents["estimation"])}


def _on(device: torch.device | str, stored: Any, name: str = "") -> Any:
    """Move the tensors to the device, except the cycles' numbers and a torch optimizer's count of steps."""
    if isinstance(stored, dict):
        return {key: _on(device, item, key) for key, item in stored.items()}
    if isinstance(stored, list):
        return [_on(device, item) for item in stored]
    return stored.to(device) if isinstance(stored, torch.Tensor) and name not in ("cycle", "step") else stored
