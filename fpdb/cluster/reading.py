"""The operations that read, as in `fpdb.reading`: each asks the shards and puts their answers in order."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from itertools import chain, islice
from typing import Any

from numpy.typing import NDArray

from fpdb import batching
from fpdb.arguments import PathLike
from fpdb.cluster import extraction, scratch, session
from fpdb.cluster.pins import Pins
from fpdb.cluster.shard import Shard, ShardItem
from fpdb.errors import InvalidTypeError
from fpdb.kinds.base import Kind
from fpdb.protocols import Where
from fpdb.ranking import arrays_of_matches
from fpdb.reading import ByName, checked_k, one_query, query_chunks
from fpdb.results import Fingerprint, Group, Item, Match, Metadata, Name, Occurrence
from fpdb.store import Closable, Gate, Progress, silent


def _merged(by_shard: Iterable[list[list[tuple[int, Match]]]], k: int | None) -> list[list[Match]]:
    return [
        [match for _, match in sorted(chain(*found), key=lambda each: (-each[1].score, each[0]))[:k]]
        for found in zip(*by_shard, strict=True)
    ]


def _ask(
    pins: Pins, operation: Callable[..., Any], analyse: Callable[[Kind], Any], k: int | None, where: Where
) -> list[Any]:
    """Queries are analysed once, or once for each of the settings while those are being changed."""
    return [
        answer
        for kind, shards in pins.groups
        for answer in pins.ask(operation, analyse(kind), k, where=where, shards=shards).values()
    ]


def _rereadable(pins: Pins, values: Sequence[Any]) -> Callable[[], Sequence[Any]]:
    """The values for each group of shards. A stream or an iterator of tokens can be read only once."""
    if len(pins.groups) == 1:
        return lambda: values
    kept = [extraction.kept(value) for value in values]
    return lambda: extraction.opened(kept)


class ShardedReads(ByName):
    @abstractmethod
    def _pins(self, partial: bool | None = None, renewable: bool = False) -> AbstractContextManager[Pins]:
        """What one call reads."""

    @abstractmethod
    def _steady(self) -> AbstractContextManager["ShardedReads"]:
        """Something whose pins all show one state, for an iterator to keep between its steps."""

    @abstractmethod
    def _find(self, name: Name, fingerprint: bool) -> ShardItem | None: ...

    @abstractmethod
    def _cached_kind(self) -> Kind:
        """The kind, cheaply. Its settings may be out of date."""

    @property
    def kind(self) -> Kind:
        """What is stored, with its present settings."""
        with self._pins(renewable=True) as pins:
            return pins.kind

    def search(
        self,
        value: Any,
        k: int | None = 1,
        *,
        where: Where = None,
        partial: bool | None = None,
        **options: Any,
    ) -> list[Match]:
        """As `Database.search`, on every shard.

        With `partial`, a missing shard gives a `PartialAnswerWarning` in place of a `MissingShardError`. By
        default it is as the database was opened.
        """
        k = checked_k(k)
        with self._pins(partial, renewable=True) as pins:
            return _merged(self._ask_one(pins, Shard.search, value, k, where, options), k)[0]

    def _ask_one(
        self,
        pins: Pins,
        operation: Callable[..., Any],
        value: Any,
        k: int | None,
        where: Where,
        options: dict[str, Any],
    ) -> list[Any]:
        values = _rereadable(pins, [value])
        return _ask(pins, operation, lambda kind: one_query(kind, values()[0], dict(options)), k, where)

    def search_many(
        self,
        values: Iterable[Any],
        k: int | None = 1,
        *,
        where: Where = None,
        threads: int | None = None,
        partial: bool | None = None,
        **options: Any,
    ) -> list[list[Match]]:
        """As `Database.search_many`, with `partial` as in `search`. It runs `threads` chunks at once."""
        k = checked_k(k)
        with self._pins(partial, renewable=True) as pins:
            threads = extraction.concurrency(pins.kind, threads)

            def answer(chunk: tuple[Sequence[Any], dict[str, Any]]) -> list[list[Match]]:
                some, their_options = _rereadable(pins, chunk[0]), chunk[1]

                def analyse(kind: Kind) -> Any:
                    return session.put(extraction.queries(kind, some(), their_options))

                return _merged(_ask(pins, Shard.search, analyse, k, where), k)

            parts = query_chunks(pins.kind, values, options, threads)
            return [each for chunk in batching.mapped(answer, parts, threads) for each in chunk]

    def search_arrays(
        self,
        values: Iterable[Any],
        k: int | None = 1,
        *,
        where: Where = None,
        threads: int | None = None,
        partial: bool | None = None,
        **options: Any,
    ) -> dict[str, NDArray[Any]]:
        """As `Database.search_arrays`, with `partial` as in `search`. It is no faster than `search_many`."""
        answers = self.search_many(values, k, where=where, threads=threads, partial=partial, **options)
        return arrays_of_matches(answers, self._cached_kind()._declaration.match_fields)

    def explain(
        self, value: Any, k: int | None = 1, *, where: Where = None, **options: Any
    ) -> dict[str, Any]:
        """As `Database.explain`, with totals. Under "shards" is the query plan of each shard."""
        with self._pins(renewable=True) as pins:
            plans = self._ask_one(pins, Shard.explain, value, checked_k(k), where, options)
        total: dict[str, Any] = {"plan": " / ".join(dict.fromkeys(plan["plan"] for plan in plans))}
        for work in ("probes", "postings", "candidates"):
            counts = [plan.get(work) for plan in plans]
            total[work] = None if None in counts else sum(counts)
        return total | {"shards": plans}

    def monitor(self, source: Any, *, where: Where = None, **options: Any) -> Iterator[Occurrence]:
        """As `Database.monitor`, but an occurrence may be reported up to 5 seconds later."""

        def candidates(clip: Any, options: Mapping[str, Any]) -> scratch.Candidates:
            with self._pins(renewable=True) as pins:
                answers = self._ask_one(pins, Shard.search, clip, None, where, dict(options))
            return scratch.Candidates([match.name for match in _merged(answers, None)[0]], pins.collection)

        return scratch.monitor(self.kind, candidates, self.get, source, options)

    def duplicates(
        self,
        *,
        where: Where = None,
        threads: int | None = None,
        progress: Progress | None = None,
        prefer: str = "best",
        protect: PathLike | Iterable[PathLike] | None = None,
        new: Iterable[Name] | None = None,
        all_pairs: bool = False,
        **options: Any,
    ) -> list[Group]:
        """As `Database.duplicates`. A group may span shards. Files are checked on the caller's machine."""
        from fpdb.cluster.duplicates import Shards
        from fpdb.duplicates.finding import find

        with self._pins() as pins:
            library = Shards(pins, where, options, extraction.concurrency(pins.kind, threads))
            return find(library, progress or silent, prefer, protect, new, all_pairs)

    def postings(self, table: int, key: int) -> list[Name]:
        """As `Database.postings`, over all shards."""
        with self._pins() as pins:
            return [entry.name for entry in sorted(chain(*pins.ask(Shard.postings, table, key).values()))]

    def get(self, name: Name) -> Item | None:
        """As `Database.get`. It needs only the item's own shard."""
        if (entry := self._find(name, True)) is None:
            return None
        return Item(entry.name, entry.metadata, Fingerprint(entry.fingerprint, self._cached_kind()._format))

    def __contains__(self, name: Any) -> bool:
        try:
            return self._find(name, False) is not None
        except InvalidTypeError:
            return False

    def __len__(self) -> int:
        with self._pins() as pins:
            return pins.items

    def __iter__(self) -> Iterator[Name]:
        return (entry.name for entry in self._entries())

    def items(self, *, where: Where = None) -> Iterator[tuple[Name, Metadata]]:
        """As `Database.items`. It raises `StateError` if an actor restarts before it has ended."""
        return ((entry.name, entry.metadata) for entry in self._entries(where))

    def _entries(self, where: Where = None, fingerprints: bool = False) -> Iterator[ShardItem]:
        """It yields outside any call, so that the database can be closed between its steps."""
        with self._steady() as steady:
            with steady._pins() as pins:
                entries = pins.entries(where, fingerprints)
            while True:
                with steady._pins():
                    some = list(islice(entries, 64 if fingerprints else 1024))
                if not some:
                    return
                yield from some


class ShardedSnapshot(ShardedReads, Closable):
    """Each shard as it was at one moment. The moments are close, but a write may fall between them."""

    def __init__(self, pins: Pins, database_gate: Gate) -> None:
        self._fixed = pins
        self._database_gate = database_gate
        self._gate = Gate("The snapshot is closed.")

    def __del__(self) -> None:
        self.close()

    def close(self) -> None:
        if not self._gate.closed:
            self._gate.close()
            self._fixed.close()

    @contextmanager
    def _pins(self, partial: bool | None = None, renewable: bool = False) -> Iterator[Pins]:
        if partial not in (None, self._fixed.partial):
            raise InvalidTypeError("A snapshot's answers are partial or not as those of its database are.")
        with self._database_gate, self._gate:
            yield self._fixed

    @contextmanager
    def _steady(self) -> Iterator[ShardedReads]:
        yield self

    def _find(self, name: Name, fingerprint: bool) -> ShardItem | None:
        with self._pins() as pins:
            return next(iter(pins.find([name], fingerprint).values()), None)

    def _cached_kind(self) -> Kind:
        return self._fixed.kind
