"""What a database hands back."""

from dataclasses import dataclass, field
from typing import Any, Literal

Name = str | int
Metadata = dict[Any, Any]
Grade = Literal["identical", "same", "related"]


@dataclass(slots=True)
class Fingerprint:
    """What `kind.fingerprint(value)` extracted. It can be pickled, and added or searched for as the value is.

    Attributes:
        data: The bytes that are stored.
        format: Names the extraction. A database takes only fingerprints of its own format.
        facts: What the media says of itself, such as title and duration. Pass it as metadata to keep it.
    """

    data: bytes = field(repr=False)
    format: str
    facts: Metadata = field(default_factory=dict)


@dataclass(slots=True)
class Item:
    """A stored item.

    Attributes:
        name: Its name, a `str` or an `int`.
        metadata: A copy of its metadata.
        fingerprint: Its fingerprint.
    """

    name: Name
    metadata: Metadata
    fingerprint: Fingerprint


@dataclass(slots=True, repr=False)
class Match:
    """A stored item that a query is a copy of. Fields that the kind does not have are None.

    Attributes:
        name: The item's name.
        score: How alike the two are, from 0 to 1.
        metadata: A copy of the item's metadata.
        distance: Bits only. The number of bits that differ.
        offset: Audio only. The time in the track at which the query begins, in seconds.
        speed: Audio only. The query's tempo as a multiple of the track's.
        semitones: Covers only. How far the query's key lies above the track's, from -5 to 6.
        corners: Pictures only. Where the stored picture's top left, top right, bottom right and bottom left
            corners lie, as (x, y) in shares of the query's width and height. They may lie outside the query.
        coverage: Pictures only. The share of the stored picture that lies within the query.
        query_coverage: Pictures only. The share of the query that the stored picture takes up.
        pitch: Audio only. The query's frequencies as a multiple of the track's. Two semitones up is 1.122.
    """

    name: Name
    score: float
    metadata: Metadata
    distance: int | None = None
    offset: float | None = None
    speed: float | None = None
    semitones: int | None = None
    corners: tuple[tuple[float, float], ...] | None = None
    coverage: float | None = None
    query_coverage: float | None = None
    pitch: float | None = None

    def __repr__(self) -> str:
        values = ((key, getattr(self, key)) for key in self.__slots__)
        return f"Match({', '.join(f'{key}={value!r}' for key, value in values if value is not None)})"


@dataclass(slots=True)
class Occurrence:
    """A play of a stored track in a recording.

    Attributes:
        name: The name of the track.
        start: When in the recording the play began, in seconds.
        end: When it ended.
        offset: The time in the track at `start`.
        score: How well the sound agreed with the track, from 0 to 1.
        speed: 1.04 if the track played 4% fast.
        metadata: The metadata of the track.
        coverage: The share of the track that was heard, from 0 to 1.
        pitch: The recording's frequencies over the track's. None with the method "waveprint".
    """

    name: Name
    start: float
    end: float
    offset: float
    score: float
    speed: float
    metadata: Metadata
    coverage: float = 0.0
    pitch: float | None = None


@dataclass(slots=True)
class Pair:
    """Two stored items that match.

    Attributes:
        first: The name of one item.
        second: The name of the other.
        score: Their similarity, from 0 to 1.
        details: What the kind knows of how they match, such as shared time ranges.
        grade: "identical" for equal bytes; "same" for the same content, re-encoded or resized, and for sets
            and bits within the threshold; or "related", which is never a reason to drop an item.
    """

    first: Name
    second: Name
    score: float
    details: dict[str, Any]
    grade: Grade = field(default="related", compare=False)


@dataclass(slots=True)
class Group:
    """Items that are connected by matching pairs. One that is in neither `keep` nor `drop` needs review.

    Attributes:
        names: All the items, earliest first.
        pairs: The pairs among them. Not every two items need match.
        keep: The items to keep, best first.
        drop: The items that are safe to delete. Each has an identical or same pair with an item of `keep`.
        reasons: For each name, a sentence that says why it is kept, dropped or left for review.
        complete: False if there were too many pairs to list, so that `pairs` only connects the group.
    """

    names: list[Name]
    pairs: list[Pair]
    keep: list[Name] = field(default_factory=list, compare=False)
    drop: list[Name] = field(default_factory=list, compare=False)
    reasons: dict[Name, str] = field(default_factory=dict, compare=False, repr=False)
    complete: bool = field(default=True, compare=False)


@dataclass(slots=True)
class Report:
    """What `check` found. It is true if the database was sound.

    Attributes:
        items: How many items are intact.
        problems: A sentence for each piece of damage.
        lost: The names of the items that a repair drops, or dropped.
        unnamed: How many more are lost, whose names cannot be read.
        repaired: Whether the database was rewritten.
    """

    items: int
    problems: list[str]
    lost: list[Name]
    unnamed: int
    repaired: bool

    @property
    def ok(self) -> bool:
        """Whether no damage was found."""
        return not self.problems

    def __bool__(self) -> bool:
        return self.ok
