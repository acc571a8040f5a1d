"""The paths and files that media is read from."""

import os

from fpdb.errors import InvalidValueError


def is_binary_file(source: object) -> bool:
    return hasattr(source, "read") and not hasattr(source, "encoding")


def name_of(source: object) -> str | None:
    """What messages call a path or a binary file. None for anything else."""
    if isinstance(source, str | os.PathLike):
        return os.fsdecode(source)
    if not is_binary_file(source):
        return None
    if getattr(source, "closed", False):
        raise InvalidValueError("The file is closed. Pass it while it is open, or pass its path.")
    name = getattr(source, "name", None)
    return name if isinstance(name, str) else "The stream"
