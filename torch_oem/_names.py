"""Users' names, made fit for the places where they are written."""

import re
from collections.abc import Iterable


def distinct(names: Iterable[str]) -> list[str]:
    """Make up names for unnamed columns, and number repeated ones."""
    copies: dict[str, int] = {}
    for position, name in enumerate(names, 1):
        name = stem = name or f"column{position}"
        while name in copies:
            copies[stem] += 1
            name = f"{stem}_{copies[stem]}"
        copies[name] = 1
    return list(copies)


def are_made_up(names: list[str]) -> bool:
    """Tell whether these stand in for columns that have no names, as those of an array or a bare series do."""
    counts = [str(k) for k in range(len(names))]
    return names == counts or all(re.fullmatch(r"value|column\d+", name) for name in names)


def printable(text: str) -> str:
    """Escape the characters that a terminal, a tag or a font would act on."""
    return "".join(letter if letter.isprintable() else letter.encode("unicode_escape").decode() for letter in text)
