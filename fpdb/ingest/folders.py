"""Walking folders, and telling a deleted file from one that is out of reach."""

import fnmatch
import os
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator

from fpdb import system
from fpdb.ingest.messages import describe

# The libraries of Photos, iPhoto and Aperture, which break if files in them are deleted, and Lightroom's
# previews. All are full of thumbnails.
_LIBRARY_SUFFIXES = (".photoslibrary", ".photolibrary", ".aplibrary", ".lrdata")
# Thumbnails, recycle bins and snapshots: those of Synology, QNAP, Samba, Windows, macOS's archives and Linux.
SYSTEM_FOLDERS = frozenset(
    {"@eadir", "#recycle", "#snapshot", "@tmp", "@sharebin"}
    | {"@recycle", "@recently-snapshot", "@__thumb", "@transcode"}
    | {"$recycle.bin", "recycler", "system volume information", "network trash folder"}
    | {"__macosx", "lost+found"}
)
_OFFICE_LOCK = "~$"


class Patterns:
    """Shell patterns, in any case and Unicode form. One matches the end of a path from a slash on."""

    def __init__(self, patterns: Iterable[str]) -> None:
        whole = [
            _composed(pattern).replace(os.sep, "/").removeprefix("./").rstrip("/") for pattern in patterns
        ]
        # "**/" also stands for no folder at all.
        forms = {form for pattern in whole for form in (pattern, pattern.replace("**/", ""))}
        self._names = _compiled(form for form in forms if "/" not in form)
        self._paths = _compiled(form for form in forms if "/" in form and not os.path.isabs(form))
        self._absolute = _compiled(form for form in forms if os.path.isabs(form))
        self._any = bool(forms)

    def __bool__(self) -> bool:
        return self._any

    def match(self, path: str) -> bool:
        if not self._any:
            return False
        parts = os.path.normpath(_composed(path)).split(os.sep)
        return bool(
            self._names.match(parts[-1])
            or any(self._paths.match("/".join(parts[start:])) for start in range(len(parts) - 1))
            or self._absolute.match(_composed(os.path.abspath(path)).replace(os.sep, "/"))
        )


def _composed(text: str) -> str:
    return unicodedata.normalize("NFC", text)


def _compiled(patterns: Iterable[str]) -> re.Pattern[str]:
    """A name such as "[old]" also matches itself."""
    choices = [rf"{fnmatch.translate(each)}|{re.escape(each)}\Z" for each in patterns]
    return re.compile("|".join(choices) or "(?!)", re.IGNORECASE)


def walk(
    top: str, include: Patterns, exclude: Patterns, fail: Callable[[str], None], system_folders: list[str]
) -> Iterator[str]:
    """The files below a folder in order of name, but for hidden ones and those of databases.

    Links are followed after all else and no folder is entered twice, so loops end and real names win.
    The system folders that it leaves out are appended to `system_folders`.
    """
    folders = [(top, not include)]
    links: list[tuple[str, bool]] = []
    entered = set()
    while folders or links:
        folder, included = folders.pop() if folders else links.pop(0)
        try:
            status = os.stat(folder)
            identity = system.identity(status) if status.st_ino else os.path.realpath(folder)  # cloud drives
            if identity in entered:
                continue
            entered.add(identity)
            with os.scandir(folder) as listing:
                entries = sorted((e for e in listing if not _is_hidden(e)), key=lambda e: e.name)
        except OSError as error:
            fail(describe(error, folder))
            continue
        if [entry.name for entry in entries] == ["data.mdb", "lock.mdb"]:
            continue
        inner = []
        for entry in entries:
            if exclude.match(entry.path):
                continue
            wanted = included or include.match(entry.path)
            if not (os.path.isdir(entry.path) if entry.is_symlink() else entry.is_dir()):
                if wanted and _is_readable_or_broken(entry):
                    yield entry.path
            elif entry.name.lower() in SYSTEM_FOLDERS or entry.name.lower().endswith(_LIBRARY_SUFFIXES):
                system_folders.append(entry.path)
            elif not system.is_link(entry):
                inner.append((entry.path, wanted))
            elif not _encloses(entry.path, top):
                links.append((entry.path, wanted))
        folders.extend(reversed(inner))


def _is_hidden(entry: os.DirEntry[str]) -> bool:
    return system.is_hidden(entry) or entry.name.startswith(_OFFICE_LOCK)


def _is_readable_or_broken(entry: os.DirEntry[str]) -> bool:
    """A broken link to a track is worth an error. A pipe would hang its reader."""
    if entry.is_symlink():
        return os.path.isfile(entry.path) or not os.path.exists(entry.path)
    return entry.is_file()


def _encloses(folder: str, other: str) -> bool:
    return os.path.join(os.path.realpath(other), "").startswith(os.path.join(os.path.realpath(folder), ""))


def is_gone(path: str) -> bool:
    """Whether the file is certainly not there, rather than out of reach."""
    try:
        os.lstat(path)
    except (FileNotFoundError, NotADirectoryError):
        return True
    except (OSError, ValueError):
        pass
    return False


def unmounted_at(path: str) -> str | None:
    """The folder above a missing file where a drive may be missing: an empty one, or a broken link."""
    folder = os.path.dirname(path)
    while is_gone(folder) and folder != os.path.dirname(folder):
        folder = os.path.dirname(folder)
    try:
        with os.scandir(folder) as entries:
            return None if any(not _is_hidden(entry) for entry in entries) else folder
    except OSError:
        return folder
