"""Lists of names: those to check, those to show, and those for other programs."""

import os
from collections.abc import Iterable, Sequence

from fpdb.errors import InvalidValueError
from fpdb.paths import Paths, meanings
from fpdb.results import Group, Name

MAX_SHOWN = 60  # items of one group on the page. The rest of a crowd share one box.


def encoded(name: Name) -> bytes:
    """The bytes that the file system knows it by."""
    try:
        return os.fsencode(str(name))
    except UnicodeError:  # then it is not the name of a file
        return str(name).encode(errors="backslashreplace")


def joined(names: Iterable[Name], null: bool) -> bytes:
    """The whole list or nothing, since half of a name could be that of another file."""
    lines = []
    for name in names:
        line = encoded(name)
        if b"\0" in line:
            raise InvalidValueError(f"The name {name!r} holds a NUL, so no list can hold it. Use --json.")
        if not null and (b"\n" in line or b"\r" in line):
            raise InvalidValueError(f"The name {name!r} holds a line break. Add -0.")
        lines.append(line + (b"\0" if null else b"\n"))
    return b"".join(lines)


def new_names(names: Iterable[Name], paths: Sequence[str], last: int | None) -> list[Name] | None:
    """The items that came from these files and folders, and the `last` ones. None if neither is asked for."""
    if not paths and last is None:
        return None
    every = list(names)
    chosen = every[-last:] if last else []
    for path in paths:
        wanted = Paths(meanings(path))
        found = [name for name in every if any(wanted.holding(name))]
        if not found:
            raise InvalidValueError(f"No item is named after {path}. Add it first, or use --last.")
        chosen += found
    return chosen


def shown(group: Group) -> list[Name]:
    """The items that the page shows: the best first, then the others that stay, and then those to drop."""
    dropped = set(group.drop)
    staying = dict.fromkeys([*group.keep, *(name for name in group.names if name not in dropped)])
    return [*staying, *group.drop][:MAX_SHOWN]
