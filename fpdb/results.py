"""What a database hands back."""

from dataclasses import dataclass, field
from typing import Any

Name = str | int
Metadata = dict[Any, Any]


@dataclass(slots=True)
class Fingerprint:
    """What `kind.fingerprint(value)` extracted. It can be pickled, and added in place of the value."""

    data: bytes = field(repr=False)
    format: str
    """Names the extraction. A database takes only fingerprints of its own format."""
    facts: Metadata = field(default_factory=dict)
    """What the media says of itself, such as title and duration. Pass it as metadata to keep it."""


@dataclass(slots=True)
class Item:
    name: Name
    metadata: Metadata
    fingerprint: Fingerprint


@dataclass(slots=True, repr=False)
class Match:
    """A stored item that a query is a copy of. Fields that the kind does not have are None."""

    name: Name
    score: float
    metadata: Metadata
    distance: int | None = None
    offset: float | None = None
    speed: float | None = None
    semitones: int | None = None

    def __repr__(self) -> str:
        values = ((key, getattr(self, key)) for key in self.__slots__)
        return f"Match({', '.join(f'{key}={value!r}' for key, value in values if value is not None)})"


@dataclass(slots=True)
class Occurrence:
    """From `start` to `end` of a recording, a stored track played, beginning `offset` seconds into it."""

    name: Name
    start: float
    end: float
    offset: float
    score: float
    speed: float
    metadata: Metadata


@dataclass(slots=True)
class Pair:
    """Two stored items that match. `details` is what the kind knows of how, such as shared time ranges."""

    first: Name
    second: Name
    score: float
    details: dict[str, Any]


@dataclass(slots=True)
class Group:
    """Items that are connected by matching pairs, earliest first."""

    names: list[Name]
    pairs: list[Pair]


@dataclass(slots=True)
class Report:
    """What `check` found. It is true if the database was sound."""

    items: int
    """How many are intact."""
    problems: list[str]
    lost: list[Name]
    """The items that a repair drops, or dropped."""
    unnamed: int
    """How many more are lost, whose names cannot be read."""
    repaired: bool

    @property
    def ok(self) -> bool:
        return not self.problems

    def __bool__(self) -> bool:
        return self.ok
