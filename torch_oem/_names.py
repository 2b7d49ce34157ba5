"""Users' names, made fit for the places where they are written."""

import re
from collections.abc import Iterable
from contextvars import ContextVar

on_command_line = ContextVar("on_command_line", default=False)


def option(name: str, value: object = None) -> str:
    """Spell an option, with its value if there is one, as the user would write it: as a flag, or as a keyword."""
    if not on_command_line.get():
        return f"`{name}`" if value is None else f"{name}={value!r}"
    flag = f"--{'no-' * (value is False)}{name.replace('_', '-')}"
    if value is None or isinstance(value, bool):
        return flag
    text = ",".join(f"{key}={own}" for key, own in value.items()) if isinstance(value, dict) else str(value)
    return f"{flag} {text}" if re.fullmatch(r"[\w.,=-]+", text) else "{} '{}'".format(flag, text.replace("'", "'\\''"))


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


def counted(count: int, noun: str) -> str:
    """Write "1 row" or "1,200 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(names: Iterable[str], most: int = 20) -> str:
    """Join names with commas, and count those that would not fit in a message."""
    names = list(names)
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")
