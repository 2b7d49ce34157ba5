"""A fitted model's own file."""

import functools
import os
from pathlib import Path
from typing import Any

import torch
from torch import nn

from torch_oem._names import on_command_line, option
from torch_oem._user_code import with_own_weights
from torch_oem.data.tree import cast
from torch_oem.model import StateSpaceModel
from torch_oem.storage import archive, identity, objects

FORMAT = 1
NAME = "model.pt"
_KIND = "saved model"


def save(model: StateSpaceModel, path: Path) -> None:
    """Write a fitted model to a file, or into a folder."""
    behaviour = identity.behaviour(model, _first_row(model))
    contents = {"entries": objects.Writer(model).entries, "behaviour": behaviour}
    archive.write(path / NAME if path.is_dir() else path, _KIND, FORMAT, contents)


def load(
    path: str | os.PathLike[str], dynamics: Any = None, *, observation: Any = None, Q: Any = None, R: Any = None
) -> StateSpaceModel:
    """Return the model that `result.save` wrote, on the CPU. No code in the file is run.

    The file holds the built-in parts whole. Of your own functions and modules it holds only the weights, so pass them
    again. They are left as they are: the model gets copies with the saved weights, which must forecast as before.

    Args:
        path: the file, or the folder of a run.
        dynamics: what the model was built with, if that has code of your own, or else just that code, such as the
            network of a `Hybrid`. A whole `StateSpaceModel` serves for this argument and the next three.
        observation, Q, R: likewise, for an observation operator or a covariance.
    """
    path = Path(path)
    if path.is_dir() and not (path := path / NAME).exists():
        raise ValueError(f"{path.parent} holds no {NAME}. A run writes it as it ends, so resume the run or fit again")
    contents = archive.read(path, _KIND, FORMAT, "Restore a copy, or fit the model again")
    supplied = _supplied(contents["entries"], {"dynamics": dynamics, "observation": observation, "Q": Q, "R": R}, path)
    try:
        model = objects.Reader(contents["entries"], supplied).entry(0)
        if not isinstance(model, StateSpaceModel):
            raise TypeError("it holds no model")
    except Exception as error:
        raise ValueError(f"{path} is damaged, or has a part from a newer torch-oem: {error!r:.100}") from None
    if supplied and not identity.has_behaviour(contents["behaviour"], model, _first_row(model)):
        raise ValueError(f"the code that was given does not forecast as that of {path} did. Give the same code")
    return model


def _first_row(model: StateSpaceModel) -> Any:
    assert model._ending is not None
    return cast(model._ending.first_row, model.prior_mean.device, model.prior_mean.dtype)


def _supplied(entries: list[dict[str, Any]], given: dict[str, Any], path: Path) -> dict[int, Any]:
    """Return the user's own parts with their saved weights, by the numbers of their entries."""
    whole = given["dynamics"] if isinstance(given["dynamics"], StateSpaceModel) else None
    found: dict[int, Any] = {}
    unused = {name for name, part in given.items() if part is not None and part is not whole}
    if not entries[0]["is_ours"]:
        if objects.name_of(whole) != entries[0]["class"]:
            raise ValueError(f"{path} is a model of your own class {entries[0]['class']}: pass one as dynamics")
        found[0] = type(whole)
    for number, entry in enumerate(entries):
        if "place" in entry:
            argument = next((name for name in entry["place"] if name in given), "dynamics")
            if (source := whole if given[argument] is None else given[argument]) is None:
                raise ValueError(
                    f"{path} needs your own code '{entry['name']}', which a file never holds. "
                    f"Pass it as {option('dynamics' if on_command_line.get() else argument)}"
                )
            found[number] = _with_weights(_part(source, entry["place"]), entry, argument)
            unused.discard(argument)
    if unused:
        raise ValueError(f"{path} holds its own {min(unused)}, so the argument would be ignored. Leave it out")
    return found


def _part(source: Any, place: objects.Place) -> Any:
    """Return what lies at the end of a place, given any of the objects on the way there."""
    if objects.is_ours(source) or isinstance(source, StateSpaceModel):
        for start in range(len(place)):
            if (
                part := functools.reduce(lambda item, name: getattr(item, name, None), place[start:], source)
            ) is not None:
                return part
    return source


@torch.no_grad()
def _with_weights(part: Any, entry: dict[str, Any], argument: str) -> Any:
    if (weights := entry["weights"]) is None:
        return part
    if not isinstance(part, nn.Module):
        raise ValueError(f"{argument} must be a module like the saved {entry['name']}, not {objects.name_of(part)}")
    part = with_own_weights(part)
    others = {name: value for name, value in part.state_dict().items() if not isinstance(value, torch.Tensor)}
    try:
        part.load_state_dict(others | weights, assign=True)  # assigning keeps the saved dtype
    except RuntimeError as error:
        cause = " ".join(str(error).split())
        raise ValueError(f"the saved weights of {entry['name']} do not fit {argument}. {cause:.300}") from None
    return part
