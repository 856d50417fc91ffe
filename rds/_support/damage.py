"""Find damage in a netCDF-4 file without HDF5, which can loop for ever on it.

HDF5 has no checksum for text. So a seal, a last line with the SHA-256 of all other bytes, follows
the end that HDF5's header states. Readers never look there, and a program that edits the file
through HDF5 cuts the seal off.
"""

import hashlib
import re

#: The first bytes of every netCDF-4 file.
SIGNATURE = b"\x89HDF"

_MARK = b"\nrds sha256 "
_SEAL_LENGTH = len(_MARK) + 2 * hashlib.sha256().digest_size + 1
#: For each version of HDF5's header, where it has the width of an address, and its first address.
_HEADERS = {0: (13, 24), 1: (13, 28), 2: (9, 12), 3: (9, 12)}
_HEADER_LENGTH = 128
#: The start of a heap, in which HDF5 keeps text.
_HEAP = re.compile(b"GCOL\x01")
#: A heap and each of its entries begin with two words, of which the second is a size.
_WORD = 8


def seal(content: bytes | memoryview) -> bytes:
    """Return the line to write after `content`."""
    return _MARK + hashlib.sha256(content).hexdigest().encode() + b"\n"


def is_damaged(content: bytes) -> bool:
    """Return whether a sealed file has changed, or one without a seal is plainly not whole."""
    last = content[-_SEAL_LENGTH:]
    if last.startswith(_MARK):
        return last != seal(memoryview(content)[:-_SEAL_LENGTH])
    if len(content) < _HEADER_LENGTH or content[8] not in _HEADERS:
        return True
    width_at, first = _HEADERS[content[8]]
    width = content[width_at]
    # The third address is that of the file's end.
    end = _number(content, first + 2 * width, width)
    is_padded = len(content) > end + _SEAL_LENGTH and not content.startswith(_MARK, end)
    if len(content) != end and not is_padded:
        return True
    heaps = (heap.start() for heap in _HEAP.finditer(content))
    return any(_would_loop(content, start) for start in heaps)


def _would_loop(content: bytes, start: int) -> bool:
    """Return whether the sizes in the heap at `start` fail to lead to its end."""
    end = start + _number(content, start + _WORD, _WORD)
    if end > len(content):
        # These are numbers that look like a heap, or else HDF5 refuses it by itself.
        return False
    place = start + 2 * _WORD
    while place + 2 * _WORD <= end:
        size = _number(content, place + _WORD, _WORD)
        # Entry 0 is the free space, whose size counts its own two words.
        is_free = _number(content, place, 2) == 0
        step = size if is_free else 2 * _WORD + size + -size % _WORD
        if step < 2 * _WORD:
            return True
        place += step
    return place > end


def _number(content: bytes, start: int, width: int) -> int:
    return int.from_bytes(content[start : start + width], "little")
