"""A database's folder: what must be true of it before LMDB may map it, and how files get into it whole."""

import errno
import fcntl
import os
import resource
import shutil
import stat
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager, suppress
from typing import BinaryIO

import lmdb

from fpdb.errors import (
    DamagedError,
    Error,
    ExistsError,
    MissingFileError,
    ReadOnlyError,
    StateError,
    StorageError,
)
from fpdb.store.locks import WriterLock

DATA, LOCK, DRAFT = "data.mdb", "lock.mdb", "data.mdb.new"
ENGINE = 0  # LMDB 0.9; py-lmdb also bundles 1.0, whose files differ
MAX_READERS = 1022
MAGIC = (0xBEEFC0DE).to_bytes(4, "little")

_LOCK_BYTES = 64 * (MAX_READERS + 2)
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


def explained(error: Exception, path: str) -> Exception:
    """An error of LMDB or of the operating system as one of ours."""
    if isinstance(error, Error | BrokenPipeError):
        return error
    if isinstance(error, _DAMAGE):
        return DamagedError(f"{path} is damaged ({error}). Restore it from a backup.")
    code = error.errno if isinstance(error, OSError) else getattr(error, "code", 0)
    cause = os.strerror(code) if code and code > 0 else str(error)
    if code in _NO_ROOM or isinstance(error, lmdb.DiskError):
        return StorageError(
            f"Cannot write to {path}: {cause}. The disk may be full, or the size of files limited. "
            "Nothing was changed; try again when there is room."
        )
    if code in (errno.EACCES, errno.EPERM, errno.EROFS):
        return ReadOnlyError(f"Cannot use {path}: {cause}.")
    return StorageError(f"Cannot use {path}: {cause}.")


@contextmanager
def explaining(path: str) -> Iterator[None]:
    try:
        yield
    except (lmdb.Error, OSError) as error:
        raise explained(error, path) from None


def open_folder(path: str) -> int:
    """A descriptor of a folder that has a data file. Nothing is created."""
    if not os.path.lexists(path):
        raise MissingFileError(f"There is no database at {path}.")
    if not os.path.isdir(path):
        raise DamagedError(f"{path} is not an fpdb database, which is a folder.")
    if DATA not in os.listdir(path):
        raise MissingFileError(f"There is no database in the folder {path}.")
    return os.open(path, os.O_RDONLY)


def data_file(path: str) -> BinaryIO:
    if not os.path.isfile(name := os.path.join(path, DATA)):
        raise DamagedError(f"{path} is not an fpdb database: it has no file {DATA}.")
    return open(name, "rb", buffering=0)


def claim_data(path: str) -> int:
    """A descriptor of the data file. Its shared lock tells `unshared` that this process uses the file."""
    while True:
        with data_file(path) as file:
            fcntl.flock(file, fcntl.LOCK_SH)
            status = os.fstat(file.fileno())
            if os.pread(file.fileno(), 4, 16) != MAGIC:
                state = "is not an LMDB file" if status.st_size else "is empty"
                raise DamagedError(f"{path} is damaged or is not an fpdb database: its {DATA} {state}.")
            if os.path.samestat(status, os.stat(file.name)):  # or else it was replaced meanwhile
                return os.dup(file.fileno())


@contextmanager
def unshared(path: str, purpose: str) -> Iterator[None]:
    """Keep all processes from mapping the data file, or refuse if one has."""
    with data_file(path) as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise StateError(f"{path} cannot be {purpose} while another process has it open.") from None
        yield


def reserve_lock_file(path: str) -> None:
    """LMDB maps a sparse lock file, and the first write to that on a full disk is a signal.

    This process must not have the environment open, or closing the file would drop its locks.
    """
    if hasattr(os, "posix_fallocate"):
        with open(os.path.join(path, LOCK), "ab") as file:
            status = os.fstat(file.fileno())
            size = status.st_size or _LOCK_BYTES
            if status.st_blocks * 512 < size:
                os.posix_fallocate(file.fileno(), 0, size)


def map_sizes(needed: int) -> Iterator[int]:
    """Sizes of the memory map to try, largest first. A map takes address space, not memory or disk."""
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    room = max(256 << 30, needed) if limit == resource.RLIM_INFINITY else limit // 8
    while room >= 1 << 20:
        yield (needed + room) >> 20 << 20
        room //= 2


def mapped_bytes(env: lmdb.Environment) -> int:
    """How far into the data file LMDB may read."""
    return (env.info()["last_pgno"] + 1) * env.stat()["psize"]


def page_faults(path: str) -> list[str]:
    """What is wrong with LMDB's own pages. Nothing is mapped, and a commit meanwhile may seem a fault."""
    from lmdb import verify

    data_file(path).close()
    try:
        return list(verify.verify(path))  # type: ignore[no-untyped-call]
    except (PermissionError, MemoryError):
        raise
    except Exception as error:
        return [str(error)]


def refuse_truncated(env: lmdb.Environment, descriptor: int, path: str) -> None:
    """Reading past the end of a mapped file is a signal. But the pages missing there may all be free ones."""
    while True:
        commit = env.info()["last_txnid"]
        if mapped_bytes(env) <= os.fstat(descriptor).st_size or not page_faults(path):
            return
        if commit == env.info()["last_txnid"]:
            raise DamagedError(
                f"{path} is damaged: its {DATA} has been cut short. Restore it from a backup, "
                "or run fpdb check to see what a repair would save."
            )


def sync(path: str) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def remove_staging_file(path: str) -> None:
    with suppress(FileNotFoundError):
        os.unlink(os.path.join(path, DRAFT))


@contextmanager
def draft(path: str) -> Iterator[str]:
    """The name under which the next data file is written. The caller holds the writer lock."""
    remove_staging_file(path)
    try:
        yield os.path.join(path, DRAFT)
    finally:
        remove_staging_file(path)


def adopt_draft(path: str) -> None:
    """Make the draft the data file in one step, with the owner and permissions of any that it replaces."""
    new, name = os.path.join(path, DRAFT), os.path.join(path, DATA)
    with suppress(FileNotFoundError, PermissionError):
        old = os.stat(name)
        os.chmod(new, stat.S_IMODE(old.st_mode))
        os.chown(new, old.st_uid, old.st_gid)
    sync(new)
    os.replace(new, name)
    sync(path)


def create(path: str, write: Callable[[str], object]) -> bool:
    """Make a new folder, or an empty one, hold the file that `write` writes. False if it has one already."""
    if os.path.exists(os.path.join(path, DATA)):
        return False
    if os.path.lexists(path) and not (os.path.isdir(path) and set(os.listdir(path)) <= {DATA, LOCK, DRAFT}):
        raise ExistsError(f"{path} exists and is not an fpdb database. Choose a new path or an empty folder.")
    os.makedirs(path, exist_ok=True)
    folder = os.open(path, os.O_RDONLY)
    try:
        with closing(WriterLock(folder, path)) as lock:
            lock.take()
            if os.path.exists(os.path.join(path, DATA)):
                return False
            with draft(path) as name:
                write(name)
                adopt_draft(path)
            sync(os.path.dirname(path))
    finally:
        os.close(folder)
    return True


@contextmanager
def _beside(path: str, refuse_taken: Callable[[], None]) -> Iterator[str]:
    """A name for something new, which goes to `path` if the block succeeds, and away if it raises."""
    parent, name = os.path.split(path)
    temporary = os.path.join(parent, f"{name[:50]}.{os.urandom(4).hex()}.partial")
    with explaining(path):
        refuse_taken()
        os.makedirs(parent, exist_ok=True)
        try:
            yield temporary
            sync(temporary)
            refuse_taken()
            os.rename(temporary, path)
            sync(parent)
        finally:
            with suppress(OSError):
                (shutil.rmtree if os.path.isdir(temporary) else os.unlink)(temporary)


def new_file(path: str) -> AbstractContextManager[str]:
    """Where to write a file that is to appear at `path` whole."""

    def refuse_taken() -> None:
        if os.path.lexists(path):
            raise ExistsError(f"{path} exists. Remove it, or choose another path.")

    return _beside(path, refuse_taken)


@contextmanager
def new_folder(path: str) -> Iterator[str]:
    """An empty folder, in which to make a database that is to appear at `path` whole."""
    path = os.path.realpath(path)

    def refuse_taken() -> None:
        if os.path.lexists(path) and not (os.path.isdir(path) and not os.listdir(path)):
            raise ExistsError(f"{path} exists. Remove it, or choose a new path or an empty folder.")

    with _beside(path, refuse_taken) as folder:
        os.mkdir(folder)
        if os.path.isdir(path):
            shutil.copymode(path, folder)
        yield folder
        sync(os.path.join(folder, DATA))
