"""The arguments of a user's function, and the annotations of a user's class.

From Python 3.14 on, an annotation is evaluated when it is inspected. That fails if it names
something that is imported for type checkers only, so such a name is left as a forward reference.
"""

import inspect
import sys
from collections.abc import Callable

#: The names of an argument that gets the time. The last is how linters want an unused one.
TIME_NAMES = ("t", "time", "_t")

if sys.version_info >= (3, 14):
    from annotationlib import Format, get_annotations

    def signature(function: Callable[..., object]) -> inspect.Signature:
        """Return ``inspect.signature(function)``."""
        return inspect.signature(function, annotation_format=Format.FORWARDREF)

    def _annotations(kind: type) -> dict[str, object]:
        return get_annotations(kind, format=Format.FORWARDREF)

else:
    signature, _annotations = inspect.signature, inspect.get_annotations


def declared_types(owner: object) -> dict[str, object]:
    """Return the annotations of an object's class and of its bases."""
    bases = reversed(type(owner).__mro__)
    return {name: kind for base in bases for name, kind in _annotations(base).items()}
