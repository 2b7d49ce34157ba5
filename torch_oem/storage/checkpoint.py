"""Checkpoints: versioned, written atomically, and loaded without running any code."""

from pathlib import Path
from typing import Any

import torch

from torch_oem._migrations import checkpoint_from_format_1
from torch_oem.storage import archive

FORMAT = 2
NAME = "checkpoint.pt"
WIDE = 100  # variables


def save(folder: Path, contents: dict[str, Any]) -> None:
    archive.write(folder / NAME, "checkpoint", FORMAT, contents | {"estimation": _shortened(contents["estimation"])})


def load(folder: Path, device: torch.device | str = "cpu") -> dict[str, Any] | None:
    """Return the folder's checkpoint in today's format and for this device, or None if it has none."""
    if not (folder / NAME).exists():
        return None
    contents = archive.read(folder / NAME, "checkpoint", FORMAT, "Restore a copy, or start without resuming")
    if contents["format"] == 1:
        contents = checkpoint_from_format_1(contents)
    return contents | {"estimation": _on(device, contents["estimation"])}


def _shortened(stored: Any, name: str = "") -> Any:
    """Store a run of equal variances once, as those of a field's cells are at every cycle that is remembered."""
    if isinstance(stored, dict):
        return {key: _shortened(item, key) for key, item in stored.items()}
    if name not in ("Q_variances", "R_variances") or stored.shape[-1] < WIDE or not stored.numel():
        return stored
    starts = (stored[..., 1:] != stored[..., :-1]).flatten(0, -2).any(0)
    starts = torch.cat([starts.new_ones(1), starts])
    return {"distinct": stored[..., starts], "places": starts.cumsum(0, dtype=torch.int32) - 1}


def _on(device: torch.device | str, stored: Any, name: str = "") -> Any:
    """Move the tensors to the device, except the cycles' numbers and a torch optimizer's count of steps."""
    if isinstance(stored, dict) and stored.keys() == {"distinct", "places"}:
        stored = stored["distinct"][..., stored["places"]]
    if isinstance(stored, dict):
        return {key: _on(device, item, key) for key, item in stored.items()}
    if isinstance(stored, list):
        return [_on(device, item) for item in stored]
    return stored.to(device) if isinstance(stored, torch.Tensor) and name not in ("cycle", "step") else stored
