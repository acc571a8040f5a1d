"""The operations that read, which databases, transactions and snapshots share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, closing, contextmanager
from typing import Any, cast

from numpy.typing import NDArray

from fpdb import batching
from fpdb.arguments import PathLike, thread_count, whole_number
from fpdb.errors import InvalidTypeError, MissingItemError
from fpdb.kinds.base import Kind, checked_options, options_of
from fpdb.ranking import Ranking, as_arrays, as_matches
from fpdb.results import Fingerprint, Group, Item, Match, Metadata, Name, Occurrence
from fpdb.store import Progress, View, silent
from fpdb.store.view import Tally


def kind_of(view: View) -> Kind:
    return cast(Kind, view.state.scheme)


def missing(name: object) -> MissingItemError:
    return MissingItemError(f"No item is named {name!r}.")


def matches(view: View, queries: Any, k: int | None) -> list[list[Match]]:
    """The answers to queries that the kind has analysed."""
    return as_matches(view, kind_of(view)._ranking(view, queries, k))


def query_plan(view: View, queries: Any, k: int | None) -> dict[str, Any]:
    """How the search for one analysed query went. The view must be this call's own."""
    tally = view.tally = Tally()
    of_kind = kind_of(view)._explain(view, queries, k)
    return {"plan": "probe", "probes": tally.probes, "postings": tally.postings} | of_kind


def checked_k(k: int | None) -> int | None:
    return k if k is None or (type(k) is int and k > 0) else whole_number("k", k, 1)


def prepared(kind: Kind, values: Sequence[Any], options: Mapping[str, Any]) -> Any:
    return kind._prepare(values, **checked_options(kind, "search", options))


def _per_query(kind: Kind, options: Mapping[str, Any]) -> dict[str, Any]:
    declared = options_of(kind, "search")
    return {
        name: value
        for name, value in options.items()
        if value is not None and name in declared and declared[name].per_query
    }


def one_query(kind: Kind, value: Any, options: dict[str, Any]) -> Any:
    if options and (per_query := _per_query(kind, options)):
        options = options | {name: [each] for name, each in per_query.items()}
    return prepared(kind, [value], options)


def query_chunks(
    kind: Kind, values: Iterable[Any], options: Mapping[str, Any], threads: int
) -> Iterator[tuple[Sequence[Any], dict[str, Any]]]:
    """Some values at a time, each with the options that go with them."""
    size = batching.chunk_size(values, kind._declaration.batch_size, threads)
    for chunk in batching.in_step({"values": values} | _per_query(kind, options), size):
        yield chunk.pop("values"), {**options, **chunk}


def _rankings(
    view: View, values: Iterable[Any], k: int | None, threads: int, options: Mapping[str, Any]
) -> Generator[Ranking, None, None]:
    """Of one chunk of the values after another. Its threads read the view until it ends or is closed."""
    kind = kind_of(view)

    def rank(chunk: tuple[Sequence[Any], dict[str, Any]]) -> Ranking:
        return kind._ranking(view, prepared(kind, *chunk), k)

    return batching.mapped(rank, query_chunks(kind, values, options, threads), threads, view.cancel)


class ByName(ABC):
    """What follows from `get`, wherever the items are."""

    @abstractmethod
    def get(self, name: Name) -> Item | None: ...

    def __getitem__(self, name: Name) -> Item:
        if (item := self.get(name)) is None:
            raise missing(name)
        return item

    def __bool__(self) -> bool:
        return True  # like a file or a connection, though it is empty


class Reads(ByName):
    @abstractmethod
    def _view(self) -> AbstractContextManager[View]:
        """What one call reads."""

    @abstractmethod
    def _steady(self) -> AbstractContextManager["Reads"]:
        """Something whose views all show one state, for an iterator to keep between its steps."""

    @property
    def kind(self) -> Kind:
        """What is stored, with its present settings."""
        with self._view() as view:
            return kind_of(view)

    def search(
        self, value: Any, k: int | None = 1, *, where: Mapping[Any, Any] | None = None, **options: Any
    ) -> list[Match]:
        """Find the stored items that a value is a copy of.

        Args:
            value: Whatever `add` takes, or the `Fingerprint` of a value or of a stored item.
            k: The most matches to return, or None for all.
            where: A filter on metadata, such as `{"year": {"$gte": 2020}}`, applied before `k`.
            **options: The search options of the kind.

        Returns:
            The matches, best first, or an empty list. Ties go to the earlier item.

        Raises:
            InvalidValueError: A query cannot be read, or an option or the filter is unsound.
            InvalidTypeError: A query has the wrong type, or the kind has no such option.
        """
        k = checked_k(k)
        with self._view() as view:
            queries = one_query(kind_of(view), value, options)
            return matches(view if where is None else view.narrowed(where), queries, k)[0]

    def search_many(
        self,
        values: Iterable[Any],
        k: int | None = 1,
        *,
        where: Mapping[Any, Any] | None = None,
        threads: int | None = None,
        **options: Any,
    ) -> list[list[Match]]:
        """Search for each of many values, in one state of the database.

        Args:
            values: The queries, in any iterable.
            k: The most matches for each query, or None for all.
            where: A filter on metadata, such as `{"year": {"$gte": 2020}}`, applied before `k`.
            threads: How many threads search. By default there is one for each core.
            **options: The search options of the kind.

        Returns:
            For each query, what `search` would return.

        Raises:
            InvalidValueError: A query cannot be read, or an option or the filter is unsound.
            InvalidTypeError: A query has the wrong type, or the kind has no such option.
        """
        with self._view() as whole:
            view = whole.narrowed(where)
            rankings = _rankings(view, values, checked_k(k), thread_count(threads), options)
            with closing(rankings):
                return [each for ranking in rankings for each in as_matches(view, ranking)]

    def search_arrays(
        self,
        values: Iterable[Any],
        k: int | None = 1,
        *,
        where: Mapping[Any, Any] | None = None,
        threads: int | None = None,
        **options: Any,
    ) -> dict[str, NDArray[Any]]:
        """Search as `search_many` does, but return numpy arrays, which is faster when there are many matches.

        Args:
            values: The queries.
            k: The most matches for each query, or None for all.
            where: A filter on the metadata of the items.
            threads: How many threads search. By default there is one for each core.
            **options: The search options of the kind.

        Returns:
            Equally long arrays with an entry for each match, query by query and best first. "query" is the
            position of the query in `values`, and "name" is the item's name: int64 if all the names found fit
            that type, and otherwise objects. "score" and the kind's own fields, such as "distance", are those
            of `Match`. Metadata is not read.

        Raises:
            InvalidValueError: A query cannot be read, or an option is out of its range.
            InvalidTypeError: A query has the wrong type, or the kind has no such option.
        """
        with self._view() as whole:
            view = whole.narrowed(where)
            rankings = list(_rankings(view, values, checked_k(k), thread_count(threads), options))
            return as_arrays(view, rankings, kind_of(view)._declaration.match_fields)

    def explain(
        self, value: Any, k: int | None = 1, *, where: Mapping[Any, Any] | None = None, **options: Any
    ) -> dict[str, Any]:
        """Run a search, and return its query plan in place of its matches.

        Args:
            value: The query.
            k: The most matches to look for, or None for all.
            where: A filter on metadata, such as `{"year": {"$gte": 2020}}`, applied before `k`.
            **options: The search options of the kind.

        Returns:
            The "plan", the numbers of "probes" and "postings", and what else the kind knows.

        Raises:
            InvalidValueError: A query cannot be read, or an option or the filter is unsound.
            InvalidTypeError: A query has the wrong type, or the kind has no such option.
        """
        k = checked_k(k)
        with self._view() as view:
            return query_plan(view.narrowed(where), one_query(kind_of(view), value, options), k)

    def monitor(
        self, source: Any, *, where: Mapping[Any, Any] | None = None, **options: Any
    ) -> Iterator[Occurrence]:
        """Report every play of stored audio in a long recording or a live stream.

        Args:
            source: A path, a binary file or pipe, or `(samples, rate)`.
            where: A filter on metadata. Other items are not reported.
            **options: The monitor options of the kind.

        Returns:
            An iterator that gives each occurrence soon after it ends.

        Raises:
            InvalidValueError: The source cannot be decoded, or an option is out of its range.
            InvalidTypeError: The database does not hold audio, or there is no such option.
        """

        @contextmanager
        def read() -> Iterator[View]:
            with self._view() as view:
                yield view.narrowed(where)

        with read() as view:
            kind = kind_of(view)
        return kind._monitor(read, source, **checked_options(kind, "monitor", options))

    def duplicates(
        self,
        *,
        where: Mapping[Any, Any] | None = None,
        threads: int | None = None,
        progress: Progress | None = None,
        prefer: str = "best",
        protect: PathLike | Iterable[PathLike] | None = None,
        new: Iterable[Name] | None = None,
        all_pairs: bool = False,
        **options: Any,
    ) -> list[Group]:
        """Find the groups of stored items that match one another, and say which to keep and which to drop.

        Where a name is the path of a file, the file is checked and may be read. None is changed or deleted.

        Args:
            where: A filter on metadata. Other items take no part.
            threads: How many threads to use; by default one for each core.
            progress: Called now and then with `(done, total)`.
            prefer: Which copy to keep: "best", "oldest", "newest", "largest", "smallest" or "shortest-name".
            protect: A folder or a file, or several, from which nothing is dropped.
            new: Names of stored items. Only their pairs are sought, with each other and with the rest.
            all_pairs: List every pair, even if there are more than a million.
            **options: What counts as a match, such as `min_score`. Each kind has its own.

        Returns:
            The groups, in the order of their earliest items.

        Raises:
            InvalidValueError: An option is out of its range.
            InvalidTypeError: The kind has no such option.
            MissingFileError: A path in `protect` does not exist.
            MissingItemError: A name in `new` is not stored.
        """
        from fpdb.duplicates.finding import find
        from fpdb.duplicates.library import Embedded

        with self._view() as view:
            library = Embedded(view.narrowed(where), kind_of(view), options, thread_count(threads))
            return find(library, progress or silent, prefer, protect, new, all_pairs)

    def postings(self, table: int, key: int) -> list[Name]:
        """Read one posting list of the index.

        Args:
            table: The number of a table, from 0.
            key: A key of that table.

        Returns:
            The names that are filed under the key, earliest first. A recording may be there more than once.

        Raises:
            InvalidValueError: The table or the key is out of its range.
        """
        with self._view() as view:
            layout = view.state.layout
            table = whole_number("table", table, 0, len(layout.key_bits) - 1)
            items = view.probe(table, whole_number("key", key, 0, (1 << layout.key_bits[table]) - 1))[1]
            if layout.stride:
                items = view.locate(items)[0]
            return [view.name(item) for item in sorted(items.tolist()) if item >= 0]

    def get(self, name: Name) -> Item | None:
        """Look up an item. `db[name]` does the same, but raises `MissingItemError` if there is none.

        Args:
            name: The item's name.

        Returns:
            The item, or None.

        Raises:
            InvalidTypeError: The name is neither a `str` nor an `int`.
        """
        with self._view() as view:
            if (item := view.find(name)) is None:
                return None
            fingerprint = Fingerprint(view.fingerprint(item), kind_of(view)._format)
            return Item(view.name(item), view.metadata(item), fingerprint)

    def __contains__(self, name: Any) -> bool:
        with self._view() as view:
            try:
                return view.find(name) is not None
            except InvalidTypeError:
                return False

    def __len__(self) -> int:
        with self._view() as view:
            return len(view)

    def __iter__(self) -> Iterator[Name]:
        """The names as they are when the iteration starts, earliest first."""
        return self._each(View.name)

    def items(self, *, where: Mapping[Any, Any] | None = None) -> Iterator[tuple[Name, Metadata]]:
        """Iterate over the items as they are when the iteration starts. `iter(db)` gives only the names.

        Args:
            where: A filter on metadata.

        Returns:
            An iterator of `(name, metadata)`, earliest first.

        Raises:
            InvalidValueError: The filter is unsound.
        """
        return self._each(lambda view, item: (view.name(item), view.metadata(item)), where)

    def _each(
        self, read: Callable[[View, int], Any], where: Mapping[Any, Any] | None = None
    ) -> Iterator[Any]:
        with self._steady() as steady:
            with steady._view() as view:
                batches = view.narrowed(where).item_batches()
            for items in batches:
                for start in range(0, len(items), 1024):
                    with steady._view() as view:
                        entries = [read(view, item) for item in items[start : start + 1024].tolist()]
                    yield from entries
