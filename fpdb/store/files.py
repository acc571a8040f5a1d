"""A database's folder: what must be true of it before LMDB may map it, and how files get into it whole."""

import errno
import os
import shutil
import stat
import time
from collections.abc import Callable, Iterator
from contextlib import suppress

import lmdb

from fpdb import system
from fpdb._kernels.scopes import contextmanager
from fpdb.errors import (
    DamagedError,
    Error,
    ExistsError,
    MissingFileError,
    ReadOnlyError,
    StateError,
    StorageError,
)
from fpdb.store.locks import LOCK, WriterLock
from fpdb.system import Descriptor

DATA, STAGING = "data.mdb", "data.mdb.new"
ENGINE = 0  # LMDB 0.9; py-lmdb also bundles 1.0, whose files differ
MAGIC = (0xBEEFC0DE).to_bytes(4, "little")

META, ITEMS, FIRST_TABLE = range(3)
"""The named databases are known by these numbers."""
ORIGIN = b"origin"
"""The key in "meta" of random bytes that tell a data file from any other. Release 1 wrote none."""

_PARTIAL = ".partial"
_CLOSING_SECONDS = 0.2  # for which a process that is closing, or was just forked, may still hold the file
_DAMAGE = (
    lmdb.BadTxnError,
    lmdb.CorruptedError,
    lmdb.CursorFullError,
    lmdb.IncompatibleError,
    lmdb.InvalidError,
    lmdb.NotFoundError,
    lmdb.PageNotFoundError,
    lmdb.VersionMismatchError,
)
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO)  # LMDB reports a short write as EIO


def database_name(database: int) -> bytes:
    return (b"meta", b"items")[database] if database < 2 else b"table%d" % (database - 2)


def new_origin() -> tuple[bytes, bytes]:
    return ORIGIN, os.urandom(16)


def errno_of(error: Exception) -> int:
    """What the system said, or 0."""
    if isinstance(error, OSError):
        return error.errno or 0
    return system.errno_of(code) if (code := getattr(error, "code", 0) or 0) > 0 else 0


def explained(error: Exception, path: str) -> Exception:
    """An error of LMDB or of the operating system as one of ours."""
    if isinstance(error, Error) or system.is_broken_pipe(error):
        return error
    if isinstance(error, _DAMAGE):
        return DamagedError(f"{path} is damaged ({error}). Restore it from a backup.")
    code = errno_of(error)
    cause = getattr(error, "strerror", None) or getattr(error, "reason", None) or str(error)
    cause = cause.rstrip(". \r\n")
    if code in _NO_ROOM or isinstance(error, lmdb.DiskError):
        return StorageError(
            f"Cannot write to {path}: {cause}. The disk may be full, or the size of files limited. "
            "Nothing was changed; try again when there is room."
        )
    if code in system.FORBIDDEN:
        return ReadOnlyError(f"Cannot use {path}: {cause}. Give this process's user access to it.")
    if code == errno.EMFILE:
        return StorageError(
            f"Cannot use {path}: {cause}. An open database takes five. "
            "Raise the limit (ulimit -n), or close some."
        )
    return StorageError(f"Cannot use {path}: {cause}.")


@contextmanager
def explaining(path: str) -> Iterator[None]:
    try:
        yield
    except (lmdb.Error, OSError) as error:
        raise explained(error, path) from None


def require_database(path: str) -> None:
    """Raise unless the path is a folder with a data file."""
    try:
        is_folder = stat.S_ISDIR(os.stat(path).st_mode)
    except (FileNotFoundError, NotADirectoryError):
        raise MissingFileError(f"There is no database at {path}.") from None
    if not is_folder:
        raise DamagedError(f"{path} is not an fpdb database, which is a folder.")
    try:
        is_file = stat.S_ISREG(os.stat(os.path.join(path, DATA)).st_mode)
    except FileNotFoundError:
        raise MissingFileError(f"There is no database in the folder {path}.") from None
    if not is_file:
        raise DamagedError(f"{path} is not an fpdb database: its {DATA} is not a file.")


def data_file(path: str) -> Descriptor:
    require_database(path)
    return Descriptor(os.path.join(path, DATA))


def moved(path: str) -> StateError:
    return StateError(
        f"{path} was moved, replaced or restored during this call. Try again on the database that is there."
    )


def _in_use(path: str, purpose: str) -> StateError:
    return StateError(f"{path} cannot be {purpose} while another process has it open.")


@contextmanager
def unshared(path: str, identity: system.Identity, purpose: str) -> Iterator[Descriptor]:
    """Keep all processes from mapping the data file, or refuse if one has."""
    deadline = time.monotonic() + _CLOSING_SECONDS
    with data_file(path) as data:
        while not data.lock():
            if time.monotonic() > deadline:
                raise _in_use(path, purpose)
            system.pause()
        if system.identity_at(os.path.join(path, DATA)) != identity:
            raise moved(path)
        yield data


def replace_data(path: str, identity: system.Identity, purpose: str, name: str) -> None:
    """Release 1 does not follow the path, so a data file is replaced only when nobody has it open."""
    with unshared(path, identity, purpose) as data:
        if system.WINDOWS:  # which sees to that itself, and counts this descriptor too
            data.close()
        try:
            system.publish(name, os.path.join(path, DATA))
        except PermissionError:
            if system.WINDOWS:
                raise _in_use(path, purpose) from None
            raise


def page_faults(path: str) -> list[str]:
    """What is wrong with LMDB's own pages. Nothing is mapped, and a commit meanwhile may seem a fault."""
    from lmdb import verify

    data_file(path).close()
    try:
        return list(verify.verify(path))  # type: ignore[no-untyped-call]
    except MemoryError:
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.errno not in (errno.EIO, errno.EINVAL):
            raise  # which says nothing about the file
        return [str(error)]


def sync_entries(path: str) -> None:
    """Make the names of the data file and its folder durable, in case whoever renamed them has not."""
    system.sync(path)
    try:
        system.sync(os.path.dirname(os.path.realpath(path)))
    except OSError as error:
        if error.errno not in (*system.FORBIDDEN, errno.EINVAL):  # the parent may be of another file system
            raise


def make_folders(path: str) -> None:
    if not os.path.isdir(path):
        make_folders(parent := os.path.dirname(path))
        with suppress(FileExistsError):
            os.mkdir(path)
        system.sync(parent)


def remove_staging_file(path: str) -> None:
    with suppress(FileNotFoundError):
        os.unlink(os.path.join(path, STAGING))


@contextmanager
def staging_name(path: str) -> Iterator[str]:
    """The name under which the next data file is written. The caller holds the writer lock."""
    remove_staging_file(path)
    try:
        yield os.path.join(path, STAGING)
    finally:
        with suppress(OSError):  # the next writer removes it
            remove_staging_file(path)


def _is_vacant(path: str) -> bool:
    """Whether nothing is there, or a folder with nothing but leftovers, or an empty file system."""
    return not os.path.lexists(path) or (
        os.path.isdir(path)
        and all(each in (LOCK, STAGING, "lost+found") or each.endswith(_PARTIAL) for each in os.listdir(path))
    )


def create(path: str, write: Callable[[str], object]) -> bool:
    """Make a new folder, or an empty one, hold the file that `write` writes. False if it has one already."""
    data, vacant = os.path.join(path, DATA), _is_vacant(path)
    if os.path.lexists(data):
        return False
    if not vacant:
        raise ExistsError(f"{path} exists and is not an fpdb database. Choose a new path or an empty folder.")
    make_folders(path)
    with WriterLock(path) as lock:
        lock.take()
        if DATA in os.listdir(path):
            return False
        with staging_name(path) as name:
            write(name)
            system.publish(name, data)
        sync_entries(path)
    return True


@contextmanager
def _temporary(folder: str, name: str) -> Iterator[str]:
    """A name in the folder. What is left under it when the block ends is removed."""
    make_folders(folder)
    temporary = os.path.join(folder, f"{name[:50]}.{os.urandom(4).hex()}{_PARTIAL}")
    try:
        yield temporary
    finally:
        with suppress(OSError):
            (shutil.rmtree if os.path.isdir(temporary) else os.unlink)(temporary)


@contextmanager
def new_file(path: str) -> Iterator[str]:
    """Where to write a file that is to appear at `path` whole."""
    taken = ExistsError(f"{path} exists. Remove it, or choose another path.")
    if os.path.lexists(path):
        raise taken
    with explaining(path), _temporary(*os.path.split(path)) as name:
        yield name
        if os.path.lexists(path):
            raise taken
        system.publish(name, path)


@contextmanager
def new_folder(path: str) -> Iterator[str]:
    """An empty folder, in which to make a database that is to appear at `path` whole.

    A folder that is there already is kept, since it may be a mount point or have another owner.
    """
    path = os.path.realpath(path)
    parent, name = os.path.split(path)
    taken = ExistsError(f"{path} exists. Remove it, or choose a new path or an empty folder.")
    with explaining(path):
        if not _is_vacant(path):
            raise taken
        with _temporary(path if os.path.isdir(path) else parent, name) as folder:
            os.mkdir(folder)
            yield folder
            data = os.path.join(folder, DATA)
            if not os.path.lexists(path):
                system.sync(data)
                system.publish(folder, path)
            elif not (_is_vacant(path) and create(path, lambda name: system.replace(data, name))):
                raise taken
