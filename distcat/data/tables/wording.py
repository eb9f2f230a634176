"""Names and values as they appear in one-line messages."""

from collections.abc import Sequence


def quote(text: str) -> str:
    """Text from a file, cut short, with line breaks and terminal codes escaped."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listing(items: Sequence[str], most: int = 12) -> str:
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest


def quote_all(texts: Sequence[str]) -> str:
    return listing([quote(text) for text in texts])


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}" + ("" if number == 1 else "s")
