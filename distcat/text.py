"""Names and values as people read them, in messages and tables."""

from collections.abc import Sequence


def printable(text: str) -> str:
    """One line that cannot command a terminal, whatever a user's names and labels hold."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def quote(text: str) -> str:
    """Text from a file, cut short, with line breaks and terminal codes escaped."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listing(items: Sequence[str], most: int = 12) -> str:
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest


def quote_all(texts: Sequence[str]) -> str:
    return listing([quote(text) for text in texts])


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def significant(number: float, digits: int) -> str:
    """With its last zeros, so that a column of numbers lines up."""
    return f"{number:#.{digits}g}".removesuffix(".")
