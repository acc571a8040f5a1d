"""Sets of tokens, compared by Jaccard similarity. `kind.py` has the class."""

from fpdb.kinds import lazy_class
from fpdb.kinds.declaration import Declaration, Option, grouping_options, min_score

THRESHOLD = Option("threshold", float, "the least Jaccard similarity to find", 0.5, 0.01, 1)
KEEP_TOKENS = Option("keep_tokens", bool, "verify exactly, or save the space and estimate", True)
SHINGLE_WORDS = Option(
    "shingle_words", int, "the words in a shingle of text; 3 by default", None, 1, 1_000, permanent=True
)
SHINGLE_CHARACTERS = Option(
    "shingle_characters",
    int,
    "the characters in a shingle, in place of words",
    None,
    1,
    1_000,
    permanent=True,
)

_MATCHING = (min_score("the least similarity of a match; by default the threshold"),)

DECLARATION = Declaration(
    label="sets",
    implementation="fpdb.kinds.sets.kind:Sets",
    options={
        "settings": (
            THRESHOLD,
            KEEP_TOKENS,
            SHINGLE_WORDS,
            SHINGLE_CHARACTERS,
            Option("tables", int, "the number of tables; 0 for as many as needed", 0),
        ),
        "search": _MATCHING,
        "duplicates": _MATCHING,
        "tune": grouping_options(),
    },
    file_types=frozenset({"records", "table", "text", "document"}),
    list_values=("texts", "tokens"),
    batch_size=1024,
    grader="fpdb.kinds.sets.grading:SetGrader",
)

__getattr__ = lazy_class(DECLARATION)
