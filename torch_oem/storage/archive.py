"""Archives of tensors and plain values: written atomically, and read without running any code."""

import io
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torch_oem._files import replacing

# Old checkpoints hold an option such as `seed=np.int64(1)` as it came. These rebuild a number, and nothing else.
_NUMPY_SCALARS: list[Any] = [np.int64(0).__reduce__()[0], np.dtype, *(type(np.dtype(code)) for code in "?ilqfd")]


def write(path: Path, kind: str, version: int, contents: dict[str, Any]) -> None:
    buffer = io.BytesIO()
    torch.save({"kind": kind, "format": version, **contents}, buffer)
    with replacing(path) as file:
        file.write(buffer.getbuffer())


def read(path: Path, kind: str, newest: int, advice: str) -> dict[str, Any]:
    """Return the contents, on the CPU, with their version as "format".

    Args:
        kind: "checkpoint" or "saved model".
        newest: the latest version that the caller knows.
        advice: what to do about a damaged file.
    """
    with path.open("rb") as file:
        try:
            # torch does not look at the archive's checksums, and would load a flipped bit.
            with zipfile.ZipFile(file) as archive:
                if archive.testzip():
                    raise ValueError
            file.seek(0)
            with torch.serialization.safe_globals(_NUMPY_SCALARS):
                contents = torch.load(file, map_location="cpu", weights_only=True)
            version = int(contents["format"])
        except Exception:  # a damaged archive can fail in any way
            raise ValueError(f"{path} is truncated, damaged or not a torch-oem {kind}. {advice}") from None
    if (found := contents.get("kind", "checkpoint")) != kind:  # the first checkpoints did not say
        raise ValueError(f"{path} is a {found}, not a {kind}")
    if version > newest:
        raise ValueError(f"{path} is a {kind} of format {version}, newer than this torch-oem's {newest}: upgrade it")
    return contents
