"""Small helpers for text that people read."""


def printable(text: str) -> str:
    """One line that cannot command a terminal, whatever a user's names and labels hold."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def significant(number: float, digits: int) -> str:
    """With its last zeros, so that a column of numbers lines up."""
    return f"{number:#.{digits}g}".removesuffix(".")
