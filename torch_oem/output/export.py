"""Tables by time, such as smoothed values or a forecast, in the format that a file's extension names."""

import contextlib
import gzip
import importlib.util
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np
import pandas as pd

from torch_oem._catalog import EXTENSIONS
from torch_oem._files import replacing
from torch_oem.labels import Labels, encode_times
from torch_oem.output import tables

SEPARATORS = {".csv": ",", ".tsv": "\t", ".txt": "\t"}
LARGEST_SHEET = (1_048_575, 16_384)
NUMBERS_AT_ONCE = 100_000  # that are held as text


def extension_of(path: Path) -> str:
    """Return the extension that names a file's format, or say why that cannot be written."""
    if not (found := [extension for extension in EXTENSIONS if path.name.lower().endswith(extension)]):
        raise ValueError(f"the name {path} does not say which format to write. End it in {', '.join(EXTENSIONS)}")
    if found[0] == ".parquet" and not importlib.util.find_spec("pyarrow"):
        raise ValueError("Writing parquet files needs another package: pip install pyarrow")
    return found[0]


def write(path: Path, pieces: Iterable[pd.DataFrame], labels: Labels, suffixes: Sequence[str]) -> None:
    """Write consecutive pieces of a table to a file, which appears only once it is whole. Text takes constant memory.

    Args:
        pieces: by time, or by record and time. For each suffix in turn they have a column for each of `labels.states`.
    """
    extension = extension_of(path)
    with replacing(path) as file:
        if (separator := SEPARATORS.get(extension.removesuffix(".gz"))) is not None:
            with (
                gzip.GzipFile(path.name, "wb", 1, file)
                if extension == ".csv.gz"
                else contextlib.nullcontext(file) as text
            ):
                write_text(text, pieces, labels, suffixes, separator)
            return
        frame = pd.concat(list(pieces))
        if extension == ".nc":
            from torch_oem.output.dataset import on_grids

            file.write(on_grids(frame, labels, suffixes).to_netcdf(engine="netcdf4"))
        elif extension == ".xlsx":
            _write_sheet(file, _by_name(frame, suffixes), labels)
        elif extension == ".json":
            _by_name(frame, suffixes).reset_index().to_json(
                file, orient="records", date_format="iso", double_precision=15, date_unit="us"
            )
        elif extension == ".parquet":
            _by_name(frame, suffixes).reset_index().to_parquet(file, index=False)
        else:
            np.save(file, _structured(_by_name(frame, suffixes), labels), allow_pickle=False)


def write_text(
    stream: BinaryIO | gzip.GzipFile,
    pieces: Iterable[pd.DataFrame],
    labels: Labels,
    suffixes: Sequence[str],
    separator: str = ",",
) -> None:
    """Write each piece as it comes, with every digit."""
    for number, piece in enumerate(pieces):
        frame = _by_name(piece, suffixes)
        if not number:
            stream.write(tables.header([*frame.index.names, *frame.columns], separator))
        length = max(1, NUMBERS_AT_ONCE // frame.shape[1])
        for rows in (frame.iloc[start : start + length] for start in range(0, len(frame), length)):
            columns = [labels.spell(encode_times(rows.index.get_level_values(-1))[0])]
            if rows.index.nlevels > 1:
                keys = rows.index.get_level_values(0)
                cells = {key: tables.header([key], separator).decode()[:-1] for key in keys.unique()}
                columns.insert(0, [cells[key] for key in keys])
            lines = zip(*columns, *(map(repr, column) for column in rows.to_numpy().T.tolist()), strict=True)
            stream.write("\n".join([*map(separator.join, lines), ""]).encode(errors="backslashreplace"))
        stream.flush()


def _by_name(frame: pd.DataFrame, suffixes: Sequence[str]) -> pd.DataFrame:
    """Put the columns of each name side by side."""
    return frame.iloc[:, np.arange(frame.shape[1]).reshape(len(suffixes), -1).T.flatten()]


def _write_sheet(file: BinaryIO, frame: pd.DataFrame, labels: Labels) -> None:
    flat = frame.reset_index()
    if any(np.greater(flat.shape, LARGEST_SHEET)):
        raise ValueError(f"a sheet cannot hold {len(flat):,} rows of {flat.shape[1]:,} columns. Write .csv or .nc")
    if labels.zone:  # which a sheet's dates cannot have
        flat[frame.index.names[-1]] = flat[frame.index.names[-1]].astype(str)
    if frame.index.nlevels > 1:
        flat[frame.index.names[0]] = flat[frame.index.names[0]].map(tables.as_text)
    flat.rename(columns=tables.as_text).to_excel(file, index=False, engine="openpyxl")


def _structured(frame: pd.DataFrame, labels: Labels) -> np.ndarray:
    """Return an array with named fields and no Python objects. Zoned times are in UTC."""
    flat = (frame.tz_convert(None, level=frame.index.nlevels - 1) if labels.zone else frame).reset_index()
    fields = [column.to_numpy(str if column.dtype.kind == "O" else None) for _, column in flat.items()]
    return np.rec.fromarrays(fields, [(name, field.dtype) for name, field in zip(flat, fields, strict=True)])
