"""The flags that give columns a setting, as NAME=VALUE."""

import csv
import math
import re
from collections.abc import Sequence
from typing import Literal

import click


def pairs(given: Sequence[str], example: str) -> dict[str, str]:
    """Read the values of a repeated flag, each of which may be a comma-separated list."""
    found: dict[str, str] = {}
    for text in given:
        for item in next(csv.reader([text], skipinitialspace=True)) if text.count("=") > 1 else [text]:
            name, _, value = (part.strip() for part in item.partition("="))
            if not (name and value):
                raise click.BadParameter(f"{item!r} is not of the form {example}")
            if found.setdefault(name, value) != value:
                raise click.BadParameter(f"{name!r} is given twice")
    return found


def angles(given: Sequence[str]) -> dict[str, float] | Literal[False] | None:
    """Return `--angles` as `fit` takes it."""
    if list(given) == ["none"]:
        return False
    return {name: _period(text) for name, text in pairs(given, "heading=360").items()} or None


def _period(text: str) -> float:
    number, is_of_pi = re.subn(r"\*?(pi|π)$", "", text.lower())
    try:
        return float(number or 1) * (math.pi if is_of_pi else 1)
    except ValueError:
        raise click.BadParameter(f"{text!r} is no period, such as 360 or 2pi") from None
