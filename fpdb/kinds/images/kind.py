"""Pictures: thumbnails and local features find candidates, and aligned pixels verify them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

from fpdb.errors import InvalidValueError
from fpdb.index.minhash import Channel
from fpdb.kinds.base import Hit
from fpdb.kinds.images import DECLARATION, KEY_HASHES, TABLES, fingerprints
from fpdb.kinds.images.features import CODE_BITS
from fpdb.kinds.images.fingerprints import BLOCK, Blocks, Stored
from fpdb.kinds.images.pictures import encode, read_picture
from fpdb.kinds.images.queries import Query
from fpdb.kinds.images.searching import Search
from fpdb.kinds.images.thumbnails import CHANNELS, SIDE, wavelets
from fpdb.kinds.minhashed import MinHashed
from fpdb.results import Fingerprint, Metadata
from fpdb.store import Keys, Layout, Rows, Size, View

MIN_SCORE = 0.8


class Queries(NamedTuple):
    pictures: list[Query]
    min_score: float


@dataclass(frozen=True)
class Images(MinHashed):
    """Pictures, found again after cropping, turning, recolouring, overlays, and within other pictures.

    Args:
        tables: The number of tables for each of the thumbnail's five colour channels.
        key_hashes: The number of MinHashes in a key of those tables.
        permutations: The hashes that `tune` has learned. Leave this out.

    Raises:
        InvalidValueError: A setting is out of range.
    """

    tables: int = field(default=TABLES.default, kw_only=True)
    key_hashes: int = field(default=KEY_HASHES.default, kw_only=True)
    _has_feature_table: bool = field(default=True, init=False, repr=False, compare=False)
    """Stored as the setting `feature_bits`. A database of release 1 gains the table with its first commit."""

    _declaration = DECLARATION
    _channel_count = len(CHANNELS)
    _stride = BLOCK

    @staticmethod
    def thumbnail(fingerprint: Fingerprint) -> bytes:
        """Show what is stored of a picture.

        Args:
            fingerprint: The fingerprint of a picture, such as `db[name].fingerprint`.

        Returns:
            A PNG of 32 x 32 pixels.

        Raises:
            InvalidValueError: The fingerprint is not that of a picture.
        """
        return encode(Stored(Images().fingerprint(fingerprint).data).thumbnails[0], "PNG", SIDE)

    # Items

    def _extract(self, value: Any) -> tuple[bytes, Metadata]:
        picture = read_picture(value)
        return fingerprints.encode(picture), {"width": picture.width, "height": picture.height}

    def _check_fingerprint(self, fingerprint: bytes) -> None:
        if not fingerprints.is_sound(fingerprint):
            raise InvalidValueError(f"The fingerprint is not of format {self._format}. Extract it again.")

    def _is_outdated(self, fingerprint: bytes) -> bool:
        return not fingerprints.has_detail(fingerprint)

    def _count_outdated(self, view: View) -> int:
        table = self._feature_table
        return len(view) if table is None else fingerprints.count_outdated(view, table)

    # Tables

    @property
    def _feature_table(self) -> int | None:
        return self._channel_count * self.tables if self._has_feature_table else None

    @property
    def _layout(self) -> Layout:
        layout = super()._layout
        return layout._replace(key_bits=layout.key_bits + (CODE_BITS,) * self._has_feature_table)

    def _channels(self, rows: Rows) -> Sequence[Channel]:
        """A set for each thumbnail."""
        blocks = Blocks.of(rows)
        thumbnails = fingerprints.thumbnails_in(blocks.data[blocks.thumbnails])
        return [Channel.of_wavelets(each) for each in wavelets(thumbnails)]

    def _keys(self, rows: Rows) -> Iterator[Keys]:
        blocks = Blocks.of(rows)
        for keys, thumbnails in super()._keys(rows):
            yield Keys(keys, blocks.thumbnails[thumbnails])
        if self._has_feature_table:
            yield blocks.feature_keys()

    def _settings(self) -> dict[str, Any]:
        return super()._settings() | ({"feature_bits": CODE_BITS} if self._has_feature_table else {})

    @classmethod
    def _from_settings(cls, settings: dict[str, Any]) -> Self:
        if (bits := settings.get("feature_bits", CODE_BITS)) != CODE_BITS:
            raise InvalidValueError(f"its features have {bits!r} bits, and this release reads {CODE_BITS}")
        kind = cls(**{name: value for name, value in settings.items() if name != "feature_bits"})
        kind._set("_has_feature_table", "feature_bits" in settings)
        return kind

    def _for_size(self, size: Size) -> Self:
        return self if self._has_feature_table else replace(self)  # which resets that field

    # Queries

    def _prepare(self, values: Sequence[Any], *, min_score: float | None) -> Queries:
        return Queries(
            [self._query(value) for value in values], MIN_SCORE if min_score is None else min_score
        )

    def _query(self, value: Any) -> Query:
        if isinstance(value, Fingerprint):
            return Query.of_fingerprint(self.fingerprint(value).data)
        return Query.of_picture(value)

    def _search(self, view: View, queries: Queries, k: int | None) -> list[list[Hit]]:
        return [self._searched(view, query, queries.min_score, k).hits() for query in queries.pictures]

    def _explain(self, view: View, queries: Queries, k: int | None) -> dict[str, Any]:
        return self._searched(view, queries.pictures[0], queries.min_score, k).counts()

    def _searched(self, view: View, query: Query, least: float, k: int | None) -> Search:
        search = Search(view, query, least, k)
        search.run(self._key_matrix, self._feature_table)
        return search
