"""The public way to define a kind. It trades the speed of batches and kernels for a small contract."""

import dataclasses
import functools
import inspect
import re
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fpdb import kinds
from fpdb._kernels.tokens import TokenError, token_hashes
from fpdb.errors import InvalidTypeError, InvalidValueError
from fpdb.kinds.base import Hit, Kind, check_settings
from fpdb.kinds.declaration import Declaration, Option, min_score
from fpdb.results import Metadata
from fpdb.store import Keys, Layout, Rows, View

_MEMBERS = ("label", "version", "suffixes", "min_score", "drop_matches")
_SETTING_TYPES = (int, float, bool, str)
_LARGEST = 2**63 - 1  # of a numeric setting, so that msgpack can hold it


class _Queries(NamedTuple):
    fingerprints: Rows
    min_score: float


class _Declared:
    """Makes a class's declaration on first use, since `@dataclass` runs only after `__init_subclass__`."""

    def __get__(self, instance: object, owner: type["CustomKind"]) -> Declaration:
        return _declaration_of(owner)


@dataclasses.dataclass(frozen=True)
class CustomKind(Kind):
    """The base class for a kind of your own: set `label`, and write `extract`, `keys` and `score`.

    To give it settings, make it a frozen dataclass whose fields have an `int`, `float`, `bool` or `str` as
    their default. They are stored with the database, and cannot change. Several threads may call the methods.

    Attributes:
        label: Names the kind in its databases: lower-case letters, digits, "-" and "_".
        version: Raise it when `extract` or `keys` changes, so that older databases are refused.
        suffixes: The files that `add_files` and the command take from a folder, such as `(".txt",)`.
        min_score: The least score of a match, unless a search passes its own `min_score`.
        drop_matches: Whether `duplicates` may drop any item that matches. Otherwise it drops identical ones.
    """

    label: ClassVar[str]
    version: ClassVar[int] = 1
    suffixes: ClassVar[Sequence[str]] = ()
    min_score: ClassVar[float] = 0.5
    drop_matches: ClassVar[bool] = False

    _declaration = _Declared()

    @abstractmethod
    def extract(self, value: Any) -> bytes:
        """Make the fingerprint that is stored for a value, or compared for a query.

        Args:
            value: What was passed to `add` or `search`. `add_files` and the command pass a `pathlib.Path`.

        Returns:
            The fingerprint, of any length.
        """

    @abstractmethod
    def keys(self, fingerprint: bytes) -> Iterable[str | bytes | int]:
        """Say where a fingerprint is filed. A query is compared with the items that share a key with it.

        Args:
            fingerprint: What `extract` returned.

        Returns:
            Any number of keys, the same in every process. Python's `hash` of a string is not.
        """

    @abstractmethod
    def score(self, query: bytes, stored: bytes) -> float:
        """Compare two fingerprints.

        Args:
            query: The fingerprint of the query.
            stored: The fingerprint of an item that shares a key with it.

        Returns:
            Their similarity, from 0 to 1.
        """

    def __init_subclass__(cls, **arguments: Any) -> None:
        super().__init_subclass__(**arguments)
        if "__init__" in vars(cls) and "__dataclass_fields__" not in vars(cls):
            raise InvalidTypeError(
                f"{cls.__name__} must be a frozen dataclass, with fields in place of __init__. "
                "Only fields are stored with a database."
            )
        if "label" not in vars(cls):
            return
        if not (isinstance(cls.label, str) and re.fullmatch(r"[a-z][a-z0-9_-]{0,63}", cls.label)):
            raise InvalidValueError(f"The label {cls.label!r} must be lower-case letters, digits, - and _.")
        if cls.label in kinds.BUILT_IN:
            raise InvalidValueError(f"The label {cls.label!r} belongs to a built-in kind. Choose another.")
        kinds.defined_by_users[cls.label] = cls  # the latest wins, as when a notebook's cell runs again

    def __post_init__(self) -> None:
        check_settings(self)

    @property
    def _format(self) -> str:
        return "/".join([super()._format, *(f"{name}={value!r}" for name, value in self._settings().items())])

    def _extract(self, value: Any) -> tuple[bytes, Metadata]:
        fingerprint = self.extract(value)
        if not isinstance(fingerprint, bytes):
            raise InvalidTypeError(
                f"{type(self).__name__}.extract must return bytes, not {fingerprint!r:.60}."
            )
        self._check_fingerprint(fingerprint)
        return fingerprint, {}

    def _check_fingerprint(self, fingerprint: bytes) -> None:
        """Readers derive the keys of recent items, so an item whose keys fail would fail every search."""
        self._hashed_keys(fingerprint)

    @property
    def _layout(self) -> Layout:
        return Layout((64,))

    def _hashed_keys(self, fingerprint: bytes) -> NDArray[np.uint64]:
        keys = self.keys(fingerprint)
        try:
            if isinstance(keys, Iterable) and not isinstance(keys, str | bytes):
                return np.frombuffer(token_hashes(list(keys)), np.uint64)
        except TokenError as error:
            keys = [error.args[0]]
        raise InvalidTypeError(
            f"{type(self).__name__}.keys must return a list of str, bytes or int, not {keys!r:.60}."
        )

    def _keys(self, fingerprints: Rows) -> Iterator[Keys]:
        keys = [self._hashed_keys(each) for each in fingerprints]
        yield Keys(np.concatenate(keys), np.repeat(np.arange(len(keys)), list(map(len, keys))))

    def _prepare(self, values: Sequence[Any], *, min_score: float) -> _Queries:
        return _Queries(self._extract_many(values), min_score)

    def _search(self, view: View, queries: _Queries, k: int | None) -> list[list[Hit]]:
        return [
            [hit for hit in self._candidates(view, query) if hit.score >= queries.min_score]
            for query in queries.fingerprints
        ]

    def _candidates(self, view: View, query: bytes) -> Iterator[Hit]:
        items = np.unique(view.probe(0, self._hashed_keys(query))[1])
        for item in items.tolist():
            score = self.score(query, view.fingerprint(item))
            if score is None or not 0 <= score <= 1:
                raise InvalidValueError(f"{type(self).__name__}.score must be from 0 to 1, not {score!r}.")
            yield Hit(item, float(score))


@functools.cache
def _declaration_of(cls: type[CustomKind]) -> Declaration:
    if "label" not in vars(cls):
        raise InvalidTypeError(
            f'{cls.__name__} needs a label of its own, as in: label = "{cls.__name__.lower()}"'
        )
    matching = (min_score("the least score of a match", cls.min_score),)
    suffixes = [cls.suffixes] if isinstance(cls.suffixes, str) else cls.suffixes
    return Declaration(
        label=cls.label,
        implementation=f"{cls.__module__}:{cls.__qualname__}",
        fingerprint_version=cls.version,
        options={"settings": tuple(_settings_of(cls)), "search": matching, "duplicates": matching},
        suffixes=tuple("." + suffix.lower().removeprefix(".") for suffix in suffixes),
        batch_size=64,
        grader=f"fpdb.kinds.grading:{'ThresholdGrader' if cls.drop_matches else 'Grader'}",
    )


def _settings_of(cls: type[CustomKind]) -> Iterator[Option]:
    annotated = {name for name, type_ in inspect.get_annotations(cls).items() if "ClassVar" not in str(type_)}
    if annotated - set(_MEMBERS) and "__dataclass_fields__" not in vars(cls):
        raise InvalidTypeError(f"{cls.__name__} has settings, so put @dataclass(frozen=True) above it.")
    for field in dataclasses.fields(cls):
        if field.name in _MEMBERS:
            raise InvalidTypeError(f"{cls.__name__}.{field.name} is not a setting. Leave out its annotation.")
        if type(field.default) not in _SETTING_TYPES:
            raise InvalidTypeError(
                f"The setting {cls.__name__}.{field.name} needs an int, float, bool or str as its default."
            )
        type_ = float if field.type in (float, "float") else type(field.default)
        help = field.metadata.get("help", field.name.replace("_", " "))
        yield Option(field.name, type_, help, field.default, -_LARGEST, _LARGEST, permanent=True)
