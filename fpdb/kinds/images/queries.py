"""What a search needs of a query."""

from collections.abc import Iterator
from typing import NamedTuple

from fpdb._kernels.pixels import resize_grey
from fpdb.kinds.images.features import Features, of_query, size_for
from fpdb.kinds.images.fingerprints import GREY_SIDE, Stored
from fpdb.kinds.images.pictures import DECODED_SIDE, PictureSource, Pixels, read_twice
from fpdb.kinds.images.thumbnails import Window, squares_of

# Larger than an item's picture, so that one that fills half of the query still shows all of its features.
AREA = 320 * 240
FINE_AREA = 600 * 450  # for a second try, in which it may fill a tenth or less
SHARP_SIDE = 360
PIXELS_PER_BLOB = 160


class Query(NamedTuple):
    squares: list[Pixels]
    """The whole picture, and what lies inside its bars if it has any."""
    inside: Window
    """Where that lies."""
    grey: Pixels | None = None
    """The luma, for verification. A fingerprint of release 1 has none."""
    resolution: float = GREY_SIDE**2
    """How many pixels the picture really has, since `grey` may be an enlargement."""
    features: Features | None = None
    """Those of a fingerprint. Other queries find theirs in `grey`, if they come to need them."""

    @classmethod
    def of_fingerprint(cls, data: bytes) -> "Query":
        stored = Stored(data)
        query = cls(list(stored.thumbnails), stored.inside())
        return query._replace(grey=stored.grey(), features=stored.features()) if stored.has_detail else query

    @classmethod
    def of_picture(cls, source: PictureSource) -> "Query":
        """The thumbnails come from the same pixels as an item's, so that an exact copy has the same ones."""
        picture, sharp = read_twice(source, DECODED_SIDE, SHARP_SIDE)
        resolution = sharp.pixels.shape[0] * sharp.pixels.shape[1]
        size = size_for(sharp.width, sharp.height, min(max(resolution, AREA), FINE_AREA))
        return cls(*squares_of(picture), sharp.grey(*size), resolution)

    def feature_sets(self) -> Iterator[Features]:
        """The features to search with, and then finer ones if the picture is large enough to have any."""
        if self.features is not None:
            yield self.features
        elif self.grey is not None:
            height, width = self.grey.shape
            coarse = resize_grey(self.grey[..., None], (1, 1), *size_for(width, height, AREA))
            yield of_query(coarse, AREA // PIXELS_PER_BLOB)
            if self.grey.size > 2 * AREA:
                yield of_query(self.grey, self.grey.size // PIXELS_PER_BLOB)
