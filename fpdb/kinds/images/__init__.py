"""Pictures, found from edited copies. `kind.py` has the class."""

from fpdb.kinds import lazy_class
from fpdb.kinds.declaration import Declaration, Option, grouping_options, min_score

TABLES = Option("tables", int, "the number of tables for each colour channel", 10, 1)
KEY_HASHES = Option("key_hashes", int, "the hashes in a key", 5, 1, in_command=False)

_MATCHING = (min_score("the least score of a match"),)

DECLARATION = Declaration(
    label="images",
    implementation="fpdb.kinds.images.kind:Images",
    options={
        "settings": (TABLES, KEY_HASHES),
        "search": _MATCHING,
        "duplicates": _MATCHING,
        "tune": grouping_options(),
    },
    match_fields=("coverage", "query_coverage"),  # Its corners would not fit a table, but are in the JSON.
    file_types=frozenset({"image"}),
    facts=("width", "height"),
    media=True,
    decoders=("PIL.Image",),
    batch_size=16,
    grader="fpdb.kinds.images.grading:PictureGrader",
)

__getattr__ = lazy_class(DECLARATION)
