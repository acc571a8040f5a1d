"""What a search needs of a query."""

from typing import NamedTuple, Self

from fpdb.kinds.images.features import STORED_AREA, Features, of_query, size_for
from fpdb.kinds.images.fingerprints import GREY_SIDE, Stored
from fpdb.kinds.images.pictures import Picture, PictureSource, Pixels, read_picture
from fpdb.kinds.images.thumbnails import Window, squares_of

# A first try takes the query at the size of an item. A second one finds an item that fills a tenth of it.
FINE_AREAS = 2 * STORED_AREA, 5 * STORED_AREA
SHARP_SIDE = 360
PIXELS_PER_BLOB = 180


class Rendering(NamedTuple):
    """The query's luma at one size."""

    grey: Pixels
    resolution: int
    """How many pixels it really has, since `grey` may be an enlargement."""
    stored_features: Features | None = None

    @classmethod
    def of(cls, picture: Picture, least: int, most: int) -> Self:
        resolution = min(picture.pixels.shape[0] * picture.pixels.shape[1], most)
        return cls(picture.grey(*size_for(picture.width, picture.height, max(resolution, least))), resolution)

    def features(self) -> Features:
        return self.stored_features or of_query(self.grey, self.grey.size // PIXELS_PER_BLOB)


class Query(NamedTuple):
    squares: list[Pixels]
    """The whole picture, and what lies inside its bars if it has any."""
    inside: Window
    """Where that lies."""
    rendering: Rendering | None
    """A fingerprint of release 1 has none."""
    picture: Picture | None = None

    @classmethod
    def of_fingerprint(cls, data: bytes) -> Self:
        stored = Stored(data)
        rendering = Rendering(stored.grey(), GREY_SIDE**2, stored.features()) if stored.has_detail else None
        return cls(list(stored.thumbnails), stored.inside(), rendering)

    @classmethod
    def of_picture(cls, source: PictureSource) -> Self:
        """It is decoded just as an item is, so that an exact copy has the same thumbnails."""
        picture = read_picture(source, later_side=SHARP_SIDE)
        rendering = Rendering.of(picture, STORED_AREA, STORED_AREA)
        return cls(*squares_of(picture), rendering, _kept(picture))

    def fine_rendering(self) -> Rendering | None:
        return Rendering.of(self.picture.sharper(SHARP_SIDE), *FINE_AREAS) if self.picture else None


def _kept(picture: Picture) -> Picture:
    """Queries wait in batches and travel to shards, so of a large picture only what is needed is kept."""
    if picture.file or picture.pixels.size <= 6 * FINE_AREAS[1]:
        return picture
    return Picture(Rendering.of(picture, *FINE_AREAS).grey[..., None], picture.width, picture.height)
