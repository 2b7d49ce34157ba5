"""Users' names, made fit for the places where they are written."""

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


def printable(text: str) -> str:
    """Escape the characters that a terminal, a tag or a font would act on."""
    return "".join(letter if letter.isprintable() else letter.encode("unicode_escape").decode() for letter in text)
