"""All that differs between operating systems. posix.py and windows.py define the same names."""

import os
import sys

from fpdb.system.files import FORBIDDEN, Identity, identity, pause
from fpdb.system.forks import disown_in_children, fork_lock, registry_lock

if sys.platform == "win32":
    from fpdb.system import windows as _native
else:
    from fpdb.system import posix as _native

__all__ = ["FORBIDDEN", "Identity", "disown_in_children", "fork_lock", "identity", "pause", "registry_lock"]

WINDOWS = sys.platform == "win32"
IGNORES_CASE = sys.platform in ("win32", "darwin")
"""Whether the system's usual file system takes "A" and "a" for one name."""

Descriptor = _native.Descriptor
address_space = _native.address_space
copy_ownership = _native.copy_ownership
discard = _native.discard
errno_of = _native.errno_of
folder_to_lock = _native.folder_to_lock
is_broken_pipe = _native.is_broken_pipe
is_hidden = _native.is_hidden
is_link = _native.is_link
let_ctrl_c_end_reading = _native.let_ctrl_c_end_reading
may_write = _native.may_write
memory = _native.memory
read_at = _native.read_at
replace = _native.replace
sync = _native.sync


def cores() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def identity_at(path: str) -> Identity | None:
    try:
        return identity(_native.status(path))
    except (FileNotFoundError, NotADirectoryError, PermissionError):
        return None


def publish(temporary: str, path: str) -> None:
    """Rename a file or folder so that after a power cut `path` is either as before or whole."""
    sync(temporary)
    replace(temporary, path)
    sync(os.path.dirname(path) or os.curdir)
