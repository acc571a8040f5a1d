"""The contract between the database and a kind of item.

An item gives keys, a query gives probes, and the candidates found are verified against the stored
fingerprint. A kind is a frozen dataclass of settings with a `Declaration` and the six abstract members below.
The others have defaults that suit a simple kind. The database calls these members, and users do not: their
kinds derive from `CustomKind`, whose contract is public and smaller.

Where a member takes `**options`, an override names the declared options as keyword-only parameters. They
arrive checked, with their defaults filled in.
"""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from fpdb.errors import InvalidTypeError, InvalidValueError
from fpdb.kinds.declaration import Declaration, Operation, Option
from fpdb.ranking import Ranking
from fpdb.results import Fingerprint, Metadata, Occurrence
from fpdb.store import Keys, Layout, Rows, Size, View

ViewOpener = Callable[[], AbstractContextManager[View]]


class Hit(NamedTuple):
    """A verified candidate. `details` become fields of the `Match`, such as `offset`."""

    item: int
    score: float
    details: Mapping[str, Any] = {}


@dataclasses.dataclass(frozen=True)
class Tuning:
    """What `tune` chose.

    Attributes:
        before: The settings before tuning.
        after: The settings that were chosen.
        figures_before: The recall, cost and error rates that were predicted or measured for `before`.
        figures_after: The same for `after`.
    """

    before: "Kind"
    after: "Kind"
    figures_before: dict[str, Any]
    figures_after: dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Kind(ABC):
    """What a database holds, with its settings. To define a kind of your own, derive from `CustomKind`."""

    _declaration: ClassVar[Declaration]

    def fingerprint(self, value: Any) -> Fingerprint:
        """Extract a value's fingerprint without a database, for instance in a worker process.

        Args:
            value: Whatever `add` takes for this kind. A `Fingerprint` is checked and returned.

        Returns:
            The fingerprint, which can be pickled, added and searched for.

        Raises:
            InvalidValueError: The value cannot be read, or is a fingerprint of another format.
            InvalidTypeError: The kind does not take values of this type.
        """
        if not isinstance(value, Fingerprint):
            data, facts = self._extract(value)
            return Fingerprint(data, self._format, facts)
        if value.format != self._format:
            raise InvalidValueError(f"The fingerprint is of format {value.format}, not {self._format}.")
        self._check_fingerprint(value.data)
        return value

    def __getstate__(self) -> dict[str, Any]:
        """Only the fields. What is cached may name private classes, which a later release need not have."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    # What every kind supplies

    @abstractmethod
    def _extract(self, value: Any) -> tuple[bytes, Metadata]:
        """A value's fingerprint, and its facts."""

    @abstractmethod
    def _check_fingerprint(self, fingerprint: bytes) -> None:
        """Raise InvalidValueError unless `_keys` and `_search` can work on these bytes from outside."""

    @property
    @abstractmethod
    def _layout(self) -> Layout:
        """The tables."""

    @abstractmethod
    def _keys(self, fingerprints: Rows) -> Iterator[Keys]:
        """The keys of a batch of one or more fingerprints, table by table. It may hold 128 MB of them."""

    @abstractmethod
    def _prepare(self, values: Sequence[Any], *_: Any, **options: Any) -> Any:
        """Analyse values into queries for `_search`. They are pickled if the database has shards."""

    @abstractmethod
    def _search(self, view: View, queries: Any, k: int | None) -> list[list[Hit]]:
        """For each query, hits in any order that include its best `k`, one an item. Many threads call this.

        The view hides the items that a filter excludes, as it hides removed ones.
        """

    # Fingerprints

    @property
    def _format(self) -> str:
        """Equal for two kinds just when each can store the other's fingerprints."""
        return f"{self._declaration.label}/{self._declaration.fingerprint_version}"

    def _extract_many(self, values: Sequence[Any]) -> Rows:
        return Rows.of([self.fingerprint(value).data for value in values])

    def _is_outdated(self, fingerprint: bytes) -> bool:
        """Whether extracting again would give a better fingerprint than this one of an earlier release."""
        return False

    def _count_outdated(self, view: View) -> int:
        """How many items have such a fingerprint."""
        return 0

    # Further operations

    def _ranking(self, view: View, queries: Any, k: int | None) -> Ranking:
        """The best `k` hits of each query. A kind whose kernel gives columns need not build a `Hit` each."""
        best = [
            sorted(hits, key=lambda hit: (-hit.score, hit.item))[:k]
            for hits in self._search(view, queries, k)
        ]
        hits = [hit for each in best for hit in each]
        fields = {field for hit in hits for field in hit.details}
        columns = {field: [hit.details.get(field) for hit in hits] for field in fields}
        items = np.array([hit.item for hit in hits], np.int64)
        return Ranking(list(map(len, best)), items, columns | {"score": [hit.score for hit in hits]})

    def _explain(self, view: View, queries: Any, k: int | None) -> dict[str, Any]:
        """Search for one query, and say how it went. The database adds the probes and postings."""
        self._search(view, queries, k)
        return {}

    def _duplicates(self, view: View, fingerprints: Rows, *_: Any, **options: Any) -> list[list[Hit]]:
        """For each stored fingerprint, every item that matches it. `details` become those of the `Pair`."""
        values = [Fingerprint(data, self._format) for data in fingerprints]
        return self._search(view, self._prepare(values, **checked_options(self, "search", options)), None)

    def _monitor(self, read: ViewOpener, source: Any, *_: Any, **options: Any) -> Iterator[Occurrence]:
        """Every occurrence in a recording. Call `read` for each window, and never wait or yield inside it.

        Item numbers hold only within a view; `view.name` and `view.find` carry an item to the next.
        """
        raise InvalidTypeError(f"Only audio can be monitored, and this database holds {label_of(self)}.")

    def _tune(self, view: View, samples: Iterable[Any] | None, *_: Any, **targets: Any) -> Tuning:
        """Better settings for what is stored. The database applies them."""
        raise InvalidTypeError(f"A database of {label_of(self)} has nothing to tune.")

    # Settings

    def _settings(self) -> dict[str, Any]:
        """The fields, as msgpack can hold them."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self) if field.init}

    @classmethod
    def _from_settings(cls, settings: dict[str, Any]) -> Self:
        """The reverse of `_settings`. Sequences arrive as tuples."""
        return cls(**settings)

    @classmethod
    def _from_flags(cls, given: Mapping[str, Any], current: Self | None = None) -> Self:
        """A kind with the given declared settings, and for the rest those of `current` or the defaults."""
        if current is None:
            return cls(**given)
        if all(getattr(current, name) == value for name, value in given.items()):
            return current
        # What was sampled or learned follows from the other settings, so it is not carried over.
        kept = {field.name: getattr(current, field.name) for field in dataclasses.fields(cls) if field.repr}
        return cls(**kept | dict(given))

    def _header(self) -> dict[str, Any]:
        version = self._declaration.fingerprint_version
        return {"kind": label_of(self), "extractor": version, "settings": self._settings()}

    def _describe(self, size: Size) -> dict[str, Any]:
        """The settings that `info` shows, as JSON can hold them."""
        return {key: value for key, value in self._settings().items() if not isinstance(value, bytes | tuple)}

    @property
    def _index_identity(self) -> object:
        """Equal for two kinds just when they give the same keys. Changing other settings rebuilds nothing."""
        return self

    def _for_size(self, size: Size) -> Self:
        """The settings for a database that is about to have this size. Every commit asks, so be quick."""
        return self

    def _with_index(self, index: Any) -> Self:
        """These settings with the index that was passed to `reindex`."""
        if isinstance(index, type(self)) and index._format == self._format:
            return index
        raise InvalidTypeError(f"The stored fingerprints ({self._format}) cannot be indexed as {index!r}.")


def label_of(kind: Kind) -> str:
    return kind._declaration.label


def options_of(kind: Kind, operation: Operation) -> dict[str, Option]:
    return kind._declaration.options_of(operation, getattr(kind, "method", None))


def checked_options(kind: Kind, operation: Operation, given: Mapping[str, Any]) -> dict[str, Any]:
    """A user's options for an operation, with the defaults for those that are missing."""
    declared = options_of(kind, operation)
    checked = {name: option.default for name, option in declared.items()}
    for name, value in given.items():
        if name in declared:
            checked[name] = declared[name].checked(value)
        elif operation in kind._declaration.options:  # otherwise the operation itself is refused
            choices = f"Choose from {', '.join(declared)}." if declared else "It has none."
            raise InvalidTypeError(f"This kind of database has no option {name!r}. {choices}")
    return checked


def check_settings(kind: Kind) -> None:
    """For `__post_init__`: check each declared setting, and store it as its declared type."""
    for name, setting in options_of(kind, "settings").items():
        object.__setattr__(kind, name, setting.checked(getattr(kind, name)))
