"""A database's folder: what must be true of it before LMDB may map it, and how files get into it whole."""

import errno
import fcntl
import os
import resource
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager, suppress

import lmdb

from fpdb.errors import DamagedError, Error, ExistsError, MissingFileError, ReadOnlyError, StorageError
from fpdb.store.locks import WriterLock

DATA, LOCK, DRAFT = "data.mdb", "lock.mdb", "data.mdb.new"
ENGINE = 0  # LMDB 0.9; py-lmdb also bundles 1.0, whose files differ

_MAGIC = (0xBEEFC0DE).to_bytes(4, "little")
_DAMAGE = (
    lmdb.CorruptedError,
    lmdb.IncompatibleError,
    lmdb.InvalidError,
    lmdb.NotFoundError,
    lmdb.PageNotFoundError,
    lmdb.VersionMismatchError,
)
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO)  # LMDB reports a short write as EIO


def explained(error: Exception, path: str) -> Exception:
    """An error of LMDB or of the operating system as one of ours."""
    if isinstance(error, Error):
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


def claim_data(path: str) -> int:
    """A descriptor of the data file. Its shared lock tells `compact` that this process uses the file."""
    name = os.path.join(path, DATA)
    while True:
        if not os.path.isfile(name):
            raise DamagedError(f"{path} is not an fpdb database: it has no file {DATA}.")
        descriptor = os.open(name, os.O_RDONLY)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_SH)
            if os.pread(descriptor, 4, 16) != _MAGIC:
                state = "is not an LMDB file" if os.fstat(descriptor).st_size else "is empty"
                raise DamagedError(f"{path} is damaged or is not an fpdb database: its {DATA} {state}.")
            if os.path.samestat(os.fstat(descriptor), os.stat(name)):
                return descriptor
        except BaseException:
            os.close(descriptor)
            raise
        os.close(descriptor)  # `compact` replaced the file meanwhile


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


def refuse_truncated(env: lmdb.Environment, descriptor: int, path: str) -> None:
    """Reading past the end of a mapped file is a signal. But the pages missing there may all be free ones."""
    if mapped_bytes(env) <= os.fstat(descriptor).st_size:
        return
    from lmdb import verify

    try:
        sound = not verify.verify(path)  # type: ignore[no-untyped-call]
    except Exception:
        sound = False
    if not sound and mapped_bytes(env) > os.fstat(descriptor).st_size:
        raise DamagedError(f"{path} is damaged: its {DATA} has been cut short. Restore it from a backup.")


def sync(path: str) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def remove_draft(path: str) -> None:
    with suppress(FileNotFoundError):
        os.unlink(os.path.join(path, DRAFT))


def adopt_draft(path: str) -> None:
    """Make the draft the data file, in one step."""
    sync(os.path.join(path, DRAFT))
    os.replace(os.path.join(path, DRAFT), os.path.join(path, DATA))
    sync(path)


def create(path: str, databases: Mapping[bytes, Mapping[bytes, bytes]]) -> bool:
    """Make a new folder, or an empty one, hold these named databases. False if it has a data file already."""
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
            remove_draft(path)
            try:
                _write_draft(os.path.join(path, DRAFT), databases)
                adopt_draft(path)
            finally:
                remove_draft(path)
            sync(os.path.dirname(path))
    finally:
        os.close(folder)
    return True


def _write_draft(name: str, databases: Mapping[bytes, Mapping[bytes, bytes]]) -> None:
    with (
        lmdb.open(
            os.fsencode(name),
            map_size=32 << 20,
            subdir=False,
            sync=False,
            lock=False,
            mode=0o666,
            max_dbs=len(databases),
            lib_version=ENGINE,
        ) as env,
        env.begin(write=True) as txn,
    ):
        for database, entries in databases.items():
            handle = env.open_db(database, txn=txn)
            for key, value in entries.items():
                txn.put(key, value, db=handle)
