"""What the disk says about the items of a group. Nothing here changes a file."""

import hashlib
import os
import stat
from collections.abc import Iterable, Mapping

from fpdb.errors import InvalidTypeError, MissingFileError
from fpdb.kinds.grading import Member
from fpdb.results import Metadata, Name

PathLike = str | os.PathLike[str]
FileId = tuple[int, int]


def examined(name: Name, metadata: Metadata, fingerprint_bytes: int = 0) -> Member:
    """Any name that is the path of a file counts as that file, since a list of such names may go to `rm`."""
    member = Member(name, metadata, fingerprint_bytes)
    if not isinstance(name, str):
        return member
    was_file = "mtime_ns" in metadata and "size" in metadata and os.path.isabs(name)
    try:
        status = os.stat(name)
    except (OSError, ValueError) as error:
        if was_file:
            is_gone = isinstance(error, FileNotFoundError | NotADirectoryError)
            member.doubt = "Its file is gone." if is_gone else "Its file is out of reach."
        return member
    if not stat.S_ISREG(status.st_mode):
        member.doubt = "It is no longer a file." if was_file else ""
        return member
    member.status = status
    if was_file and (status.st_size, status.st_mtime_ns) != (metadata["size"], metadata["mtime_ns"]):
        member.doubt = "Its file has changed since it was added."
    elif not os.access(name, os.R_OK):
        member.doubt = "Its file cannot be read."
    return member


def file_id(status: os.stat_result) -> FileId:
    """Equal for all paths that lead to one file, through links or mounts."""
    return status.st_dev, status.st_ino


def _digest(member: Member) -> bytes | None:
    """Of a file's bytes, as they are now. A file that cannot be read has none, and comes into doubt."""
    if member.digest is None and member.status and not member.doubt:
        try:
            with open(member.path, "rb") as file:
                member.digest = hashlib.file_digest(file, "sha256").digest()
        except OSError:
            member.doubt = "Its file cannot be read."
    return member.digest


def identical_files(members: Mapping[int, Member]) -> list[list[int]]:
    """The sets of two or more items whose files have the same bytes. Only files of one size are read."""
    by_size: dict[int, list[int]] = {}
    for item, member in members.items():
        if member.status:
            by_size.setdefault(member.status.st_size, []).append(item)
    by_digest: dict[bytes, list[int]] = {}
    for item in (item for alike in by_size.values() if len(alike) > 1 for item in alike):
        if found := _digest(members[item]):
            by_digest.setdefault(found, []).append(item)
    return [alike for alike in by_digest.values() if len(alike) > 1]


class Places:
    """Some files and folders, and all that lies below them, by whatever path it is reached."""

    def __init__(self, what: str, paths: PathLike | Iterable[PathLike]) -> None:
        self._ids: set[FileId] = set()
        self._known: dict[str, bool] = {}
        many = isinstance(paths, Iterable) and not isinstance(paths, str | bytes)
        for path in paths if many else [paths]:  # type: ignore[union-attr]
            if not isinstance(path, str | os.PathLike):
                raise InvalidTypeError(f"{what} takes paths, not {type(path).__name__}.")
            try:
                self._ids.add(file_id(os.stat(path)))
            except (OSError, ValueError):  # a slip of the pen must not leave a folder unprotected
                raise MissingFileError(f"{path}, given for {what}, does not exist. Check the path.") from None

    def __contains__(self, name: Name) -> bool:
        if not self._ids or not isinstance(name, str) or "\0" in name:
            return False
        return any(self._holds(path) for path in {os.path.abspath(name), os.path.realpath(name)})

    def _holds(self, path: str) -> bool:
        if path not in self._known:
            try:
                is_one = file_id(os.stat(path)) in self._ids
            except OSError:
                is_one = False
            self._known[path] = is_one or ((parent := os.path.dirname(path)) != path and self._holds(parent))
        return self._known[path]
