"""Names that must differ from each other, in a table or a file."""

from collections.abc import Container


def unused(name: str, taken: Container[object]) -> str:
    """Return `name`, with as many underscores after it as keep it out of `taken`."""
    while name in taken:
        name += "_"
    return name
