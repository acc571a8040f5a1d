"""Items that are named by paths, which can be spelt in several ways and may come from another system.

Two spellings that differ in letter case, Unicode form or the slant of slashes are one path if the disk says
so. If neither is there, the Unicode form never counts, and case counts only in a POSIX path, except on macOS.
"""

import os
import re
import unicodedata
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from fpdb import system
from fpdb.errors import InvalidTypeError

_WINDOWS_ROOT = re.compile(r"[A-Za-z]:(?:[\\/]|\Z)|\\\\")
_ROW = re.compile(r"#[0-9]+\Z")


def _is_windows(path: str) -> bool:
    return bool(_WINDOWS_ROOT.match(path)) or (system.WINDOWS and not path.startswith("/"))


def _separators(path: str) -> str:
    return "\\/" if _is_windows(path) else "/"


def _plain(path: str) -> str:
    return unicodedata.normalize("NFC", path.replace("\\", "/") if _is_windows(path) else path)


def _key(path: str) -> str:
    """Equal for all spellings of a path."""
    return _plain(path).lower()


def _on_disk(path: str) -> system.Identity | None:
    try:
        return system.identity(os.lstat(path))
    except (OSError, ValueError):
        return None


def _are_one(path: str, other: str) -> bool:
    """Of two paths with the same key."""
    if path == other:
        return True
    if any(found := (_on_disk(path), _on_disk(other))):
        return found[0] == found[1]
    ignores_case = _is_windows(path) or (system.IGNORES_CASE and not system.WINDOWS)
    return ignores_case or _plain(path) == _plain(other)


def has_other_spellings(path: str) -> bool:
    """Whether the disk would also find a file in another letter case or Unicode form."""
    folder, name = os.path.split(path)
    others = {name.swapcase(), *(unicodedata.normalize(form, name) for form in ("NFC", "NFD"))} - {name}
    return system.IGNORES_CASE or any(os.path.lexists(os.path.join(folder, other)) for other in others)


def is_foreign(text: str) -> bool:
    """Whether it is an absolute path of another kind of system."""
    return text.startswith("/") if system.WINDOWS else bool(_WINDOWS_ROOT.match(text))


def meanings(text: str) -> list[str]:
    """The absolute paths that a user may mean."""
    return [text] * is_foreign(text) + [os.path.abspath(text)]


class Speller:
    """Gives a file its absolute path as the disk spells it, however it was typed. It follows no link."""

    def __init__(self) -> None:
        self._folders: dict[str, str] = {}
        self._entries: dict[str, dict[str, list[str]]] = {}

    def name(self, path: str, was_listed: bool = False) -> str:
        """The last part of a path that `was_listed` in its folder is spelt rightly already."""
        folder, last = os.path.split(path := os.path.abspath(path))
        if not last:
            return path.upper() if len(path) == len("c:\\") else path
        if folder not in self._folders:
            self._folders[folder] = self.name(folder)
        path = os.path.join(folder := self._folders[folder], last)
        if was_listed or not has_other_spellings(path):
            return path
        alike = [os.path.join(folder, entry) for entry in self._listing(folder).get(_key(last), ())]
        return path if path in alike else next((each for each in alike if _are_one(each, path)), path)

    def _listing(self, folder: str) -> dict[str, list[str]]:
        if folder not in self._entries:
            entries = self._entries.setdefault(folder, {})
            try:
                for entry in os.listdir(folder):
                    entries.setdefault(_key(entry), []).append(entry)
            except OSError:
                pass
        return self._entries[folder]


class Found(NamedTuple):
    path: str
    """As it was given."""
    end: int
    """Where it ends in the name."""


class Paths:
    """Some files and folders, to be recognised in the names of items."""

    def __init__(self, paths: Iterable[str]) -> None:
        self._by_key: dict[str, list[tuple[str, str]]] = {}
        for path in paths:
            bare = path.rstrip(_separators(path))
            self._by_key.setdefault(_key(bare), []).append((path, bare))
        self._folders: dict[str, list[Found]] = {}

    def equal_to(self, name: object) -> list[str]:
        if not isinstance(name, str):
            return []
        return [path for path, bare in self._by_key.get(_key(name), ()) if _are_one(bare, name)]

    def above(self, name: object) -> list[Found]:
        if not isinstance(name, str):
            return []
        folder = name[: max(map(name.rfind, _separators(name))) + 1]
        if folder not in self._folders:
            if len(self._folders) > 1 << 16:
                self._folders.clear()
            ends = (end for end, sign in enumerate(folder) if sign in _separators(name))
            self._folders[folder] = [Found(path, end) for end in ends for path in self.equal_to(name[:end])]
        return self._folders[folder]

    def holding(self, name: object) -> Iterator[str]:
        """Those that the item is, or lies below, or is a row of. The rows of a list are named FILE#ROW."""
        yield from self.equal_to(name)
        yield from (found.path for found in self.above(name))
        if isinstance(name, str) and (row := _ROW.search(name)):
            yield from self.equal_to(name[: row.start()])


class Move:
    """From the names below one folder to those below another, which may be of another system."""

    def __init__(self, folder: str | os.PathLike[str], new_folder: str | os.PathLike[str]) -> None:
        for each in (folder, new_folder):
            if not isinstance(each, str | os.PathLike):
                raise InvalidTypeError(f"A folder must be a str or a path, not {type(each).__name__}.")
        self._old, self._new = Paths([os.fspath(folder)]), os.fspath(new_folder)

    def new_name(self, name: object) -> str | None:
        """None for an item that stays."""
        if not isinstance(name, str) or not (found := self._old.above(name)):
            return None
        rest, separators = name[found[0].end :], _separators(self._new)
        slash = next((sign for sign in self._new + rest[0] if sign in separators), "/")
        for sign in _separators(name):
            rest = rest.replace(sign, slash)
        return self._new.rstrip(separators) + rest
