"""Text for a console that lacks some of its characters, as a pipe on Windows does."""

import re
import sys
import unicodedata
from typing import TextIO

_SPELLINGS = {
    "±": "+/-",
    "×": "x",
    "·": "*",
    "∘": "o",
    "−": "-",
    "–": "-",
    "—": "-",
    "′": "'",
    "‖": "||",
    "≤": "<=",
    "≥": ">=",
    "≠": "!=",
    "≈": "~",
    "→": "->",
    "↦": "->",
    "∞": "inf",
    "√": "sqrt",
    "½": "(1/2)",
    # Unicode's name for it is "lamda".
    "λ": "lambda",
    "Λ": "Lambda",
}
#: A whole exponent, or any other character beyond ASCII.
_PIECE = re.compile(r"(?P<exponent>[⁺⁻⁰¹²³⁴⁵⁶⁷⁸⁹ⁱⁿᵈᵏᵖˣ]+)|[^\x00-\x7f]")
_GREEK = re.compile(r"GREEK (SMALL|CAPITAL) LETTER (\w+)")


def readable(text: str, stream: TextIO | None = None) -> str:
    """Return `text` with what `stream`, or else standard output, cannot show spelled in ASCII."""
    encoding = getattr(stream or sys.stdout, "encoding", None) or "utf-8"

    def shown(piece: re.Match[str]) -> str:
        try:
            piece[0].encode(encoding)
        except UnicodeEncodeError:
            return ("^" if piece["exponent"] else "") + "".join(map(_spelled, piece[0]))
        return piece[0]

    return _PIECE.sub(shown, text)


def _spelled(character: str) -> str:
    if character in _SPELLINGS:
        return _SPELLINGS[character]
    if greek := _GREEK.fullmatch(unicodedata.name(character, "")):
        return greek[2].lower() if greek[1] == "SMALL" else greek[2].capitalize()
    parts = unicodedata.normalize("NFKD", character)
    if parts != character:
        return "".join(_spelled(part) for part in parts if not unicodedata.combining(part))
    return character.encode("ascii", "backslashreplace").decode()
