"""Text for a console that lacks some of its characters, as a pipe on Windows does."""

import sys


def readable(text: str) -> str:
    """Return `text` with an escape for each character that standard output cannot show."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)
