"""A list of trees of tensors that takes next to no memory."""

import io
import tempfile
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torch_oem._files import naming
from torch_oem.data.tree import map_tensors, tensors

BYTES_IN_MEMORY = 2**22


class Shelf:
    """Holds its newest item in memory, and the others in a temporary file that has no name, so none is left behind."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(BYTES_IN_MEMORY)  # noqa: SIM115 (closed with the shelf)
        weakref.finalize(self, self._file.close)
        self._stored: list[tuple[int, int, Any]] = []  # each item's offset and length, and its form without the values
        self._newest: list[Any] = []

    def append(self, item: Any) -> None:
        for older in self._newest:
            # A slice would be stored with the whole tensor that it is cut from.
            torch.save([part.clone() for part in tensors(older)], data := io.BytesIO())
            with naming(Path(tempfile.gettempdir())):
                offset, length = self._file.seek(0, io.SEEK_END), self._file.write(data.getvalue())
                self._file.flush()
            self._stored.append((offset, length, map_tensors(lambda _: _NOTHING, older)))
        self._newest = [item]

    def newest_first(self) -> Iterator[Any]:
        yield from self._newest
        for offset, length, form in reversed(self._stored):
            self._file.seek(offset)
            yield _filled(form, torch.load(io.BytesIO(self._file.read(length)), weights_only=True))


_NOTHING = torch.empty(0)


def _filled(form: Any, parts: list[Tensor]) -> Any:
    remaining = iter(parts)
    return map_tensors(lambda _: next(remaining), form)
