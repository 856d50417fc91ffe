"""Keep a fork from copying a lock that another thread holds, on which the child would hang."""

import functools

# A fork takes the locks that were registered last first. A thread that imports under `postponed`
# needs the lock of logging, so that one must be registered before ours.
import logging  # noqa: F401
import os
import threading
from typing import TYPE_CHECKING

#: A fork waits while another thread holds this. It guards LLVM and numba.
postponed = threading.RLock()

if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=postponed.acquire,
        after_in_parent=postponed.release,
        after_in_child=postponed.release,
    )


if TYPE_CHECKING:
    from functools import cached_property as cached_property
else:

    class cached_property(functools.cached_property):
        """A cached property without the lock that it has in Python 3.11."""

        def __get__(self, instance: object, owner: type | None = None) -> object:
            if instance is None:
                return self
            return vars(instance).setdefault(self.attrname, self.func(instance))
