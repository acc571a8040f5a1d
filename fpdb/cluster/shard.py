"""What runs in a shard's actor. Ray may run any call twice, which must do no harm."""

import os
import threading
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple, TypeVar

import msgpack
import numpy as np
from numpy.typing import NDArray

from fpdb import kinds
from fpdb.caching import cached_property
from fpdb.cluster import folders, order
from fpdb.cluster.errors import MissingShardError
from fpdb.cluster.staging import Staged, StagingArea
from fpdb.database import Database
from fpdb.errors import DamagedError, ExistsError, MissingFileError, StateError, StorageError
from fpdb.kinds.base import Hit, Kind
from fpdb.maintenance.describing import describe
from fpdb.maintenance.operations import check
from fpdb.reading import kind_of, matches, query_plan
from fpdb.results import Match, Metadata, Name, Report
from fpdb.store import Batch, Rows, Size, View, Writer, files, silent
from fpdb.store.rows import Numbers
from fpdb.transactions import Snapshot

T = TypeVar("T")

_PAGE_ITEMS = 4096
_PAGE_WINDOW = 1 << 18  # items that one page may look at, so that a selective filter takes few round trips
_PAGE_BYTES = 1 << 21


class Pin(NamedTuple):
    """Names a snapshot that each shard holds for a client, and says how to read it."""

    token: int
    collection: Size
    where: Any = None
    renewable: int | None = None
    """The digest of some settings. A shard that has lost the snapshot may take another, if it has those."""


class Status(NamedTuple):
    size: Size
    digest: int


class ShardItem(NamedTuple):
    place: int
    """Unique within a snapshot, and lower for earlier items."""
    name: Name
    metadata: Metadata
    fingerprint: bytes


class Removal(NamedTuple):
    names: Rows

    @property
    def size(self) -> int:
        return len(self.names.data)

    def where(self, wanted: NDArray[np.bool_]) -> "Removal":
        return Removal(self.names.where(wanted))


class Relabelling(NamedTuple):
    names: Rows
    metadata: Rows

    @property
    def size(self) -> int:
        return len(self.names.data) + len(self.metadata.data)

    def where(self, wanted: NDArray[np.bool_]) -> "Relabelling":
        return Relabelling(self.names.where(wanted), self.metadata.where(wanted))


Change = Batch | Removal | Relabelling


def digest_of(kind: Kind) -> int:
    return zlib.crc32(msgpack.packb(kind._header()))


def _address(shard: int, item: int) -> int:
    return (shard << 48) + item


def address_in(place: int) -> int:
    """What tells an item from all others of a snapshot, without reading its stamp."""
    return place & (1 << 64) - 1


def entry_of(view: View, item: int, shard: int = 0, fingerprint: bool = True) -> ShardItem:
    metadata = view.metadata(item)
    place = (order.take_stamp(metadata) << 64) + _address(shard, item)
    return ShardItem(place, view.name(item), metadata, view.fingerprint(item) if fingerprint else b"")


class ShardDatabase(Database):
    """A database that holds only some of a collection, and so must not retune itself to its own size."""

    _retunes = False


class _Pinned:
    def __init__(self, snapshot: Snapshot) -> None:
        self.snapshot = snapshot

    @cached_property
    def items(self) -> Numbers:
        with self.snapshot._view() as view:
            return view.items()


class Shard:
    def __init__(self, path: str, number: int, readonly: bool, custom_kind: type[Kind] | None) -> None:
        if custom_kind:  # A class that was pickled by value has not entered itself.
            kinds.defined_by_users[custom_kind._declaration.label] = custom_kind
        self.path, self.number, self.readonly = path, number, readonly
        self._lock = threading.Lock()
        self._opened: ShardDatabase | None = None
        self._pinned: dict[int, _Pinned] = {}
        self._staging = StagingArea(path, number)
        self._digest: tuple[Kind | None, int] = None, 0

    def run(self, operation: Callable[..., T], *arguments: Any) -> T:
        """The one method that is called through Ray."""
        return operation(self, *arguments)

    def _require_file(self) -> None:
        """A deleted file can still be written to, and what went into it would be lost."""
        if not os.path.exists(os.path.join(self.path, files.DATA)):
            raise MissingShardError("its data file is gone")

    @property
    def db(self) -> ShardDatabase:
        self._require_file()
        with self._lock:
            if self._opened is None:
                try:
                    self._opened = ShardDatabase(self.path, readonly=self.readonly)
                except (DamagedError, ExistsError, MissingFileError, StorageError) as error:
                    raise MissingShardError(str(error).rstrip(".")) from None
            return self._opened

    def close(self) -> None:
        with self._lock:
            opened, self._opened = self._opened, None
            self._pinned.clear()
        if opened:
            opened.close()

    # Snapshots

    def pin(self, token: int) -> Status:
        if token not in self._pinned:
            self._pinned.setdefault(token, _Pinned(self.db.snapshot()))
        with self._pinned[token].snapshot._view() as view:
            kind, (known, digest) = kind_of(view), self._digest
            if kind is not known:
                self._digest = kind, (digest := digest_of(kind))
            return Status(view.state.size, digest)

    def unpin(self, token: int) -> None:
        if pinned := self._pinned.pop(token, None):
            pinned.snapshot.close()

    def _snapshot(self, pin: Pin) -> _Pinned:
        if pin.token not in self._pinned and self.pin(pin.token).digest != pin.renewable:
            self.unpin(pin.token)
            raise StateError(f"Shard {self.number} has restarted, which ended this read. Read again.")
        return self._pinned[pin.token]

    @contextmanager
    def _view(self, pin: Pin | None) -> Iterator[View]:
        with (self._snapshot(pin).snapshot if pin else self.db)._view() as whole:
            view = whole.narrowed(pin.where if pin else None)
            view.collection = pin.collection if pin else whole.collection
            yield view

    # Reading

    def header(self, pin: Pin) -> bytes:
        """The kind. An instance would bring a copy of a custom class, which would overwrite the client's."""
        return bytes(msgpack.packb(self._snapshot(pin).snapshot.kind._header()))

    def search(self, pin: Pin, queries: Any, k: int | None) -> list[list[tuple[int, Match]]]:
        with self._view(pin) as view:
            answers = matches(view, queries, k)
        return [[(order.take_stamp(match.metadata), match) for match in answer] for answer in answers]

    def explain(self, pin: Pin, queries: Any, k: int | None) -> dict[str, Any]:
        with self._view(pin) as view:
            return query_plan(view, queries, k)

    def duplicates(self, pin: Pin, fingerprints: Rows, options: Mapping[str, Any]) -> list[list[Hit]]:
        """The options are checked already. Each hit has its item's address in place of its number."""
        with self._view(pin) as view:
            answers = kind_of(view)._duplicates(view, fingerprints, **options)
        return [[hit._replace(item=_address(self.number, int(hit.item))) for hit in hits] for hits in answers]

    def postings(self, pin: Pin, table: int, key: int) -> list[ShardItem]:
        names = self._snapshot(pin).snapshot.postings(table, key)
        with self._view(pin) as view:
            return [
                entry_of(view, item, self.number, False) for item in map(view.find, names) if item is not None
            ]

    def find(self, pin: Pin | None, names: Rows, fingerprints: bool) -> list[ShardItem]:
        with self._view(pin) as view:
            items = view.find_many(names)
            return [entry_of(view, item, self.number, fingerprints) for item in items[items >= 0].tolist()]

    def page(self, pin: Pin, start: int, fingerprints: bool) -> tuple[list[ShardItem], int | None]:
        """Some items from the `start`-th on, and where the next page starts if there is one."""
        every = self._snapshot(pin).items
        with self._view(pin) as view:
            window = every[start : start + _PAGE_WINDOW]
            admitted = window[view.admitted(window)]
            items = admitted[:_PAGE_ITEMS]
            if fingerprints:
                items = items[: np.searchsorted(np.cumsum(view.sizes(items)), _PAGE_BYTES) + 1]
            entries = [entry_of(view, item, self.number, fingerprints) for item in items.tolist()]
        stop = start + len(window)
        if len(items) < len(admitted):
            stop = int(every.searchsorted(admitted[len(items)]))
        return entries, stop if stop < len(every) else None

    def sample(self, pin: Pin, count: int) -> list[ShardItem]:
        items = self._snapshot(pin).items
        items = np.random.default_rng(0).choice(items, min(count, len(items)), replace=False)
        with self._view(pin) as view:
            return [entry_of(view, item, self.number) for item in items.tolist()]

    # Writing

    def stage(self, write: str, changes: Sequence[Change]) -> Staged:
        self._require_file()
        return self._staging.put(write, changes)

    def apply(self, share: Sequence[Change | Staged]) -> None:
        """Commit changes in one transaction, with one staged piece in memory at a time."""
        with self.db._writer() as writer:
            for each in share:
                for change in self._staging.get(each) if isinstance(each, Staged) else [each]:
                    _apply(writer, change)

    def discard(self, write: str) -> None:
        self._staging.discard(write)

    def configure(self, kind: Kind) -> None:
        with self.db._writer() as writer:
            writer.configure(kind)

    # Maintenance

    def info(self, pin: Pin, tables: bool | None) -> dict[str, Any]:
        with self._view(pin) as view:
            return describe(view, tables, silent)

    def check(self, repair: bool) -> Report:
        self._require_file()
        return check(self.path, repair=repair)

    def file_size(self) -> int:
        self._require_file()
        return os.path.getsize(os.path.join(self.path, files.DATA))

    def compact(self) -> int:
        """Returns the size afterwards."""
        self.db.compact()
        return self.file_size()

    def back_up(self, claim: str) -> None:
        """A backup appears whole, so one that is beside the claim was made by an earlier run of this call."""
        if not os.path.exists(claim):
            raise StateError(f"Shard {self.number} has moved to another node during the backup. Try again.")
        with suppress(ExistsError):
            self.db.backup(folders.shard_path(os.path.dirname(claim), self.number))


def _apply(writer: Writer, change: Change) -> None:
    if isinstance(change, Batch):
        writer.add(change)
        return
    with writer.view() as view:
        items = view.find_many(change.names)
        found = items >= 0
        if isinstance(change, Removal):
            writer.remove(view, np.unique(items[found]))
        else:
            writer.add(Batch(*change.where(found), view.fingerprints(items[found])))
