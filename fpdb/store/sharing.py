"""How the handles and threads of one process share a data file, which LMDB lets it open only once.

1. A process has one `SharedFile` for each data file, and that has at most one mapping.
2. A mapping is opened, written to and closed under `turn`, and is closed only when nothing reads it.
3. No fork happens while a thread is inside LMDB, and a child maps the file anew.
"""

import time
import weakref
from collections.abc import Iterator
from contextlib import suppress
from typing import TYPE_CHECKING, ClassVar, Protocol

import lmdb

from fpdb import system
from fpdb._kernels.scopes import contextmanager
from fpdb.errors import StateError
from fpdb.store import files
from fpdb.store.locks import LOCK
from fpdb.store.mapping import Mapping, Stamp
from fpdb.store.paging import Extent

if TYPE_CHECKING:
    from lmdb import Transaction

_DRAIN_SECONDS = 10  # for which remapping waits for snapshots to end
_HOLD_SECONDS = 0.25  # for which it holds back new reads at a time


class Records(Protocol):
    """The entries of the named databases at one moment."""

    path: str

    @property
    def page_size(self) -> int: ...

    def get(self, database: int, key: bytes) -> memoryview | None: ...


class ReadTransaction:
    """A read transaction, which threads may share. Its buffers are valid until it is closed."""

    def __init__(self, shared: "SharedFile", mapping: Mapping, path: str) -> None:
        self._shared, self._mapping, self.path = shared, mapping, path
        self.epoch, self.origin, self.page_size = mapping.epoch, mapping.origin, mapping.page_size
        self.databases = len(mapping.handles)  # LMDB hides handles that are opened later
        self.version = -1
        self.scattered = False
        self._extents: dict[int, dict[bytes, tuple[int, int]]] = {}  # by named database and key
        self._txn: Transaction[memoryview] | None = None  # keep no other reference, for `disown`
        self._entry = weakref.ref(self, shared.readings.discard)
        hash(self._entry)  # for that callback, if Ctrl-C comes before the entry is added

    def get(self, database: int, key: bytes) -> memoryview | None:
        """A value that shares its page may move, and is copied. Others stay put while their segment lives."""
        with self._shared.mutex:
            self.check()
            if self.scattered and (extent := self.locate(database, key)):
                extent.request()
            try:
                value = self._live().get(key, db=self._mapping.handles[database])
            except lmdb.Error as error:
                self.check()
                raise files.explained(error, self.path) from None
            if value is not None and (database == files.META or len(value) < self.page_size // 2):
                value = memoryview(bytes(value))
            self.check()
        return value

    def expect(self, scattered: bool) -> None:
        """Say whether the reads that follow are few and far apart, until this transaction ends."""
        self.scattered = scattered
        with self._shared.mutex:
            if self._txn is not None:
                self._mapping.pager.expect(scattered)

    def locate(self, database: int, key: bytes) -> Extent | None:
        """Where a large value lies, without reading it."""
        known = self._extents.setdefault(database, {})
        if key not in known or self._txn is None:
            with self._shared.mutex, suppress(lmdb.Error):  # `get` reports it
                self.check()
                cursor = self._live().cursor(self._mapping.handles[database])
                known |= self._mapping.pager.locate(cursor, key, self.file_size())
        return Extent(*known[key]) if key in known else None

    def used_bytes(self) -> int:
        """The size of the pages that hold this snapshot."""
        with files.explaining(self.path), self._shared.mutex:
            self.check()
            stats = [self._live().stat(handle) for handle in self._mapping.handles[: self.databases]]
        return self.page_size * sum(s["branch_pages"] + s["leaf_pages"] + s["overflow_pages"] for s in stats)

    def file_size(self) -> int:
        return self._mapping.file_size()

    def check(self) -> None:
        """Raise unless all that was read so far is right. Call it before handing out a result."""
        if self._txn is None or not self._mapping.protects(self.version, self.origin, self.path):
            self._live()
            raise StateError(
                f"A writer may have overwritten what this call read of {self.path}, because the database was "
                f"moved or replaced, or because this process cannot use its {LOCK}. Read again. For "
                "long reads beside a writer, let this user write to that file, and give containers one PID "
                "namespace."
            )

    @contextmanager
    def verified(self) -> Iterator[None]:
        """The block's result, or its error, stands only if the snapshot was intact throughout."""
        self.check()
        try:
            yield
        except Exception:
            self.check()
            raise
        self.check()

    def _live(self) -> "Transaction[memoryview]":
        if self._txn is None:
            raise StateError("This snapshot has ended, or belongs to the process from which this one forked.")
        return self._txn

    def close(self) -> None:
        shared = self._shared
        with shared.mutex:
            if self.scattered:
                self.expect(False)
            if self._txn is not None:
                self._txn.abort()
                self._txn = None
            shared.readings.discard(self._entry)
        if not shared.users:
            shared.release()


class SharedFile:
    _all: ClassVar[dict[system.Identity, "SharedFile"]] = {}

    def __init__(self, identity: system.Identity) -> None:
        self.identity = identity
        self.mapping: Mapping | None = None
        self.users: set[object] = set()
        self.readings: set[weakref.ref[ReadTransaction]] = set()
        self.turn = system.fork_lock()  # taken first
        self._admission = system.fork_lock()  # around beginning to read
        self.mutex = system.fork_lock()  # around each call on a read transaction; taken last
        self._retired: Mapping | None = None  # to be closed, unless that has been done
        system.disown_in_children(self)

    @classmethod
    def of(cls, identity: system.Identity) -> "SharedFile":
        """Add a user before giving up `system.registry_lock`."""
        if identity not in cls._all:
            cls._all[identity] = cls(identity)
        return cls._all[identity]

    def release(self) -> None:
        """Close the mapping if nobody needs it."""
        if self.users or self.readings:
            return
        with self.turn, self.mutex:
            if not (self.users or self.readings):
                self._unmap()
                with system.registry_lock:
                    if not self.users and self._all.get(self.identity) is self:
                        del self._all[self.identity]

    def read(self, path: str, stamp: Stamp | None) -> ReadTransaction | None:
        """None if the file must be mapped first, or a commit came in between."""
        reading = None
        try:
            with self._admission, self.mutex:
                mapping = self.mapping
                if mapping is None or not (mapping.is_unchanged(stamp) or self.can_go_on(mapping, path)):
                    return None
                reading = ReadTransaction(self, mapping, path)
                self.readings.add(reading._entry)
                reading._txn = mapping.begin_reading()
                reading.version = reading._txn.id()
                # LMDB copies the commit's header after taking a slot, and the second commit overwrites it.
                if 0 <= mapping.last_commit() - reading.version <= 1:
                    return reading
            reading.close()
        except BaseException:
            if reading is not None:
                reading.close()
            raise
        return None

    def can_go_on(self, mapping: Mapping, path: str) -> bool:
        """A map is enlarged early, when nothing reads, so that it has room throughout a later snapshot."""
        return mapping.review(path) and (bool(self.readings) or not mapping.is_half_spent())

    def free_dead_slots(self) -> bool:
        with self.mutex:
            return self.mapping is not None and self.mapping.free_dead_slots()

    def remap(self, path: str, purpose: str, at_least: int, patient: bool) -> Mapping:
        with self.unmapped(path, purpose):
            self._retired = mapping = Mapping(self.identity)
            try:
                mapping.open(path, at_least, patient)
            except BaseException:
                self._unmap()
                raise
            self.mapping, self._retired = mapping, None
        return mapping

    @contextmanager
    def unmapped(self, path: str, purpose: str) -> Iterator[None]:
        """Wait until this process reads nothing, and let go of the file for the block.

        New reads are held back only briefly, so a snapshot that stays open does not stall them.
        """
        deadline = time.monotonic() + _DRAIN_SECONDS
        with self.turn:
            while True:
                with self._admission:
                    if self._have_ended(set(self.readings), min(time.monotonic() + _HOLD_SECONDS, deadline)):
                        with self.mutex:
                            self._unmap()
                        yield
                        return
                if not self._have_ended(set(self.readings), deadline) or time.monotonic() > deadline:
                    raise StateError(f"{path} cannot be {purpose} while this process has a snapshot open.")

    def _have_ended(self, readings: set[weakref.ref[ReadTransaction]], deadline: float) -> bool:
        while not readings.isdisjoint(self.readings):
            if time.monotonic() > deadline:
                return False
            system.pause()
        return True

    def _unmap(self) -> None:
        self.mapping, self._retired = None, self.mapping or self._retired
        if self._retired is not None:
            self._retired.close()
            self._retired = None

    def disown(self) -> None:
        # Closing the mapping would abort these and so free the parent's slots. Dropping them does not.
        for entry in list(self.readings):
            if (reading := entry()) is not None:
                reading._txn = None
        self.readings.clear()
        self.mapping, self._retired = None, self.mapping or self._retired
        if self._retired is not None:
            self._retired.disown()
