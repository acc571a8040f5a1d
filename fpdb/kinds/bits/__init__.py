"""Bit fingerprints, compared by Hamming distance. `kind.py` has the class."""

from fpdb.kinds.declaration import Declaration, Option

MAX_BITS, MAX_KEY_BITS = 1 << 16, 64

BITS = Option(
    "bits", int, "the length of a fingerprint; by default as in the list", None, 8, MAX_BITS, permanent=True
)
INDEXES = ("fingerprint-hash", "sample-hash", "weak-bits")

_MAX_DISTANCE = Option("max_distance", int, "the most bits that may differ")
_RECALL = Option("recall", float, "the least chance of finding a match; 1 is exact", 0.999, 0, 1)
_AS_BEFORE = "by default as at the last tuning, or"

DECLARATION = Declaration(
    label="bits",
    implementation="fpdb.kinds.bits.kind:Bits",
    options={
        # After the first two, these are the parameters of the indexes.
        "settings": (
            BITS,
            Option("index", str, "the index, if not the default", choices=INDEXES),
            Option("key_bits", int, "the length of a key", None, 1, MAX_KEY_BITS),
            Option("tables", int, "the number of tables of a sample hash", None, 1),
            Option("seed", int, "picks the bits of a sample hash"),
            Option("active_bits", int, "how many bits a weak-bits index compares", None, 1, MAX_BITS),
            Option("weak_bits", int, "how many bits of a key are probed both ways", None, 0, MAX_KEY_BITS),
            Option("threshold", int, "the greatest distance for a weak-bits index", None, 0, MAX_BITS),
        ),
        "search": (
            _MAX_DISTANCE,
            _RECALL,
            Option("radius", int, "probe just this Hamming ball in each table"),
            Option("reliability", object, "a score for each bit of the query", per_query=True),
        ),
        "duplicates": (_MAX_DISTANCE, _RECALL),
        "tune": (
            Option("recall", float, f"the share of copies to find; {_AS_BEFORE} 0.95", None, 0, 1),
            Option(
                "false_accept",
                float,
                f"the chance that an unrelated query matches; {_AS_BEFORE} 1e-6",
                None,
                0,
                1,
            ),
            Option(
                "mismatch", float, f"the chance that a copy gets a wrong match; {_AS_BEFORE} 1e-6", None, 0, 1
            ),
            Option("error_rate", float, "the share of bits that flip, in place of samples", None, 0, 0.5),
            Option("auto", bool, "whether the database retunes itself as its size changes"),
        ),
    },
    match_fields=("distance",),
    file_types=frozenset({"array", "table", "records", "text"}),
    list_values=("hashes",),
    batch_size=4096,
    grader="fpdb.kinds.grading:ThresholdGrader",
)
