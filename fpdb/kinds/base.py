"""The contract between the database and a kind of item.

An item gives keys, a query gives probes, and the candidates found are verified against the stored
fingerprint. A kind supplies these three steps. Its members that begin with an underscore are this contract:
the database calls them, and users do not. Where one has `*_, **options`, an override names its options
as keyword-only parameters, with their defaults.
"""

import dataclasses
import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

from fpdb.errors import InvalidTypeError, InvalidValueError
from fpdb.results import Fingerprint, Metadata, Occurrence
from fpdb.store import Keys, Layout, Rows, Size, View

T = TypeVar("T")


class Hit(NamedTuple):
    """A verified candidate. `details` become fields of the `Match`, such as `offset`."""

    item: int
    score: float
    details: Mapping[str, Any] = {}


@dataclasses.dataclass(frozen=True)
class Tuning:
    """The settings before and after `tune`, each with the figures that were predicted or measured for it."""

    before: "Kind"
    after: "Kind"
    figures_before: dict[str, Any]
    figures_after: dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Kind(ABC):
    """What a database holds, and its settings."""

    _label: ClassVar[str]
    _fingerprint_version: ClassVar[int] = 1
    """Goes up whenever a value would give another fingerprint than before."""
    _batch: ClassVar[int] = 1
    """How many values are worth handing to `_extract_many` or `_queries` at once."""
    _per_query: ClassVar[tuple[str, ...]] = ()
    """Search options that have a value for each query."""

    def fingerprint(self, value: Any) -> Fingerprint:
        """Extract a value's fingerprint without a database, for instance in a worker process."""
        if not isinstance(value, Fingerprint):
            data, facts = self._extract(value)
            return Fingerprint(data, self._format, facts)
        if value.format != self._format:
            raise InvalidValueError(f"The fingerprint is of format {value.format}, not {self._format}.")
        self._check_fingerprint(value.data)
        return value

    # Settings

    def _settings(self) -> dict[str, Any]:
        """The fields, as msgpack can hold them."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self) if field.init}

    @classmethod
    def _from_settings(cls, settings: dict[str, Any]) -> Self:
        """The reverse of `_settings`. Sequences arrive as tuples."""
        return cls(**settings)

    def _header(self) -> dict[str, Any]:
        return {"kind": self._label, "extractor": self._fingerprint_version, "settings": self._settings()}

    @property
    def _format(self) -> str:
        """Equal for two kinds just when each can store the other's fingerprints."""
        return f"{self._label}/{self._fingerprint_version}"

    def _describe(self, size: Size) -> dict[str, Any]:
        """The settings that `info` shows, as JSON can hold them."""
        return {key: value for key, value in self._settings().items() if not isinstance(value, bytes | tuple)}

    # Items

    @abstractmethod
    def _extract(self, value: Any) -> tuple[bytes, Metadata]:
        """A value's fingerprint, and its facts."""

    def _extract_many(self, values: Sequence[Any]) -> Rows:
        return Rows.of([self.fingerprint(value).data for value in values])

    @abstractmethod
    def _check_fingerprint(self, fingerprint: bytes) -> None:
        """Raise InvalidValueError unless `_keys` and `_search` can work on these bytes from outside."""

    @property
    @abstractmethod
    def _layout(self) -> Layout: ...

    @abstractmethod
    def _keys(self, fingerprints: Rows) -> Iterator[Keys]:
        """The keys of a batch of one or more fingerprints, table by table. It may hold 128 MB of them."""

    @property
    def _index_identity(self) -> object:
        """Equal for two kinds just when they give the same keys. Changing other settings rebuilds nothing."""
        return self

    # Queries

    @abstractmethod
    def _prepare(self, values: Sequence[Any], *_: Any, **options: Any) -> Any:
        """Analyse values for `_search`, into something that can be pickled."""

    @abstractmethod
    def _search(self, view: View, queries: Any, k: int | None) -> list[list[Hit]]:
        """For each query, hits in any order that include its best `k`, one an item. Many threads call this.

        Only items that `view.admits` count, also when deciding that the search can stop.
        """

    def _explain(self, view: View, queries: Any, k: int | None) -> dict[str, Any]:
        """Search for one query, and say how it went. The database adds the probes and postings."""
        self._search(view, queries, k)
        return {}

    @abstractmethod
    def _duplicates(self, view: View, fingerprints: Rows, *_: Any, **options: Any) -> list[list[Hit]]:
        """For each stored fingerprint, every item that matches it. `details` become those of the `Pair`."""

    def _monitor(
        self, read: Callable[[], AbstractContextManager[View]], source: Any, *_: Any, **options: Any
    ) -> Iterator[Occurrence]:
        """Every occurrence in a recording. Call `read` for each stretch, and never wait or yield inside it.

        Item numbers hold only within a view; `view.name` and `view.find` carry an item to the next.
        """
        raise InvalidTypeError(f"Only audio can be monitored, and this database holds {self._label}.")

    # Changing settings

    def _tune(self, view: View, samples: Iterable[Any] | None, *_: Any, **targets: Any) -> Tuning:
        """Better settings for what is stored. The database applies them."""
        raise InvalidTypeError(f"A database of {self._label} has nothing to tune.")

    def _for_size(self, size: Size) -> Self:
        """The settings for a database that is about to have this size. Every commit asks, so be quick."""
        return self

    def _with_index(self, index: Any) -> Self:
        """These settings with another index."""
        if isinstance(index, type(self)) and index._format == self._format:
            return index
        raise InvalidTypeError(f"The stored fingerprints ({self._format}) cannot be indexed as {index!r}.")


def with_options(hook: Callable[..., T], *arguments: Any, options: Mapping[str, Any]) -> T:
    """Call a kind's hook with a user's options, naming any that it does not take."""
    try:
        return hook(*arguments, **options)
    except TypeError:
        parameters = inspect.signature(hook).parameters.values()
        known = [parameter.name for parameter in parameters if parameter.kind is parameter.KEYWORD_ONLY]
        unknown = [option for option in options if option not in known]
        if not unknown or any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
            raise
        choices = f"Choose from {', '.join(known)}." if known else "It has none."
        raise InvalidTypeError(f"This kind of database has no option {unknown[0]!r}. {choices}") from None
