"""Music, found by its composition. `kind.py` has the class, which delegates to a method."""

from fpdb.kinds.declaration import Declaration, Option, min_score

METHOD = Option("method", str, "the method", "sections", choices=("sections", "paper"), permanent=True)
TABLES = Option("tables", int, "the number of tables", None, 1, 64, methods=("sections",))

_MATCHING = (
    min_score("the least score of a match; by default it follows the library's size"),
    Option(
        "transpose", bool, "try all twelve keys; the default except in the paper's method", in_command=False
    ),
    Option("scan", bool, "compare every track, without the index", False, in_command=False),
)

DECLARATION = Declaration(
    label="covers",
    implementation="fpdb.kinds.covers.kind:Covers",
    options={
        # The other settings have ranges and defaults that depend on one another, so the class checks them.
        "settings": (METHOD, TABLES),
        "search": _MATCHING,
        "duplicates": _MATCHING,
    },
    match_fields=("semitones",),
    file_types=frozenset({"audio", "video"}),
    facts=("title", "artist", "album", "duration"),
    media=True,
    decoders=("av", "soxr"),
    grader="fpdb.kinds.covers.grading:CoverGrader",
)
