"""The column that says which record each row of a long table belongs to."""

import re
import unicodedata

import numpy as np
import pandas as pd

from torch_oem.io.table import Table


def record_numbers(table: Table, name: str) -> tuple[np.ndarray, pd.Index]:
    """Return each row's record, numbered in order of appearance or -1 if it has no id, and the ids of those numbers.

    Whole numbers become integers. Other text stays as it is, so that 007 and 7 are two records.
    """
    cells = table.columns[name]
    numbers, ids = pd.factorize(np.where(np.isin(cells, _NO_ID), np.nan, cells) if cells.dtype == object else cells)
    if all(re.fullmatch(r"0|-?[1-9]\d{0,17}", str(one).removesuffix(".0" * (ids.dtype.kind == "f"))) for one in ids):
        ids = ids.astype(np.int64)
    return numbers, pd.Index(ids, name=name)


# An empty cell, and pandas' missing values as text. "NA" may be a country or a person's initials.
_NO_ID = ["", "nan", "None", "<NA>"]


def lookalikes(ids: pd.Index) -> list[str]:
    """Return a warning if two ids may be one that was typed in two ways."""
    seen: dict[str, str] = {}
    for one in map(str, ids):
        if (other := seen.setdefault(unicodedata.normalize("NFKC", one).casefold().strip(" .,;*"), one)) != one:
            return [
                f"The ids {other!r:.40} and {one!r:.40} were taken as two records. If they are one, spell them alike."
            ]
    return []


def likely_id(sample: Table, times: np.ndarray, unused: list[str], values: list[str]) -> str:
    """Return a column that tells apart the rows which share a time, as an id would, or nothing.

    Args:
        times: of the sample's rows.
        unused: the columns that are neither time nor observations.
        values: the observations. One of them may be a number for each record.
    """
    timed = ~np.isnan(times)
    instants, counts = np.unique(times[timed], return_inverse=True, return_counts=True)[1:]
    repeats = len(instants) - len(counts)
    for name in [*unused, *(values if len(values) > 1 else [])] if repeats else []:
        numbers, ids = pd.factorize(sample.columns[name][timed], use_na_sentinel=False)
        is_few = len(ids) <= max(counts.max(), len(numbers) / 2 * (name in unused))
        is_name = name in unused or all(re.fullmatch(r"\d+(\.0)?", str(one)) for one in ids)
        told_apart = len(np.unique(instants * len(ids) + numbers)) - len(counts)
        if is_few and is_name and told_apart > repeats * (0.5 if name in unused else 0.95):
            return name
    return ""
