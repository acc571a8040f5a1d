"""Recordings, found from short and damaged clips. `kind.py` has the class, which delegates to a method."""

from fpdb.kinds.declaration import Declaration, Option, grouping_options, min_score

_SUBPRINTS, _WAVEPRINT = ("subprints",), ("waveprint",)

LEAST_KEY_BITS, USUAL_KEY_BITS, MOST_KEY_BITS = 16, 24, 30  # wider keys would double the size of a posting

METHOD = Option("method", str, "the method", "subprints", choices=_SUBPRINTS + _WAVEPRINT, permanent=True)
FALSE_ACCEPT = Option(
    "false_accept", float, "the chance that an unrelated clip matches", 1e-4, 1e-15, 0.5, methods=_SUBPRINTS
)
TABLES = Option("tables", int, "the number of tables", 25, 1, methods=_WAVEPRINT)
KEY_HASHES = Option("key_hashes", int, "the hashes in a key", 4, 1, methods=_WAVEPRINT, in_command=False)
# Radio stations speed music up by as much as 4%, and so does the transfer of film to PAL video.
MAX_SPEED_CHANGE = Option("max_speed_change", float, "how much faster or slower it may play", 0.06, 0, 0.2)
MIN_SCORE = min_score("the least score of the shared part", 0.45, least=0.1)


def _fitted(name: str, type: type, default: float, least: float, most: float) -> Option:
    help = "added to what the library's size calls for; `tune` fits it"
    return Option(name, type, help, default, least, most, methods=_SUBPRINTS, in_command=False)


DECLARATION = Declaration(
    label="audio",
    implementation="fpdb.kinds.audio.kind:Audio",
    options={
        "settings": (
            METHOD,
            FALSE_ACCEPT._replace(in_command=False),
            Option(
                "key_bits",
                int,
                "the length of a key",
                USUAL_KEY_BITS,
                LEAST_KEY_BITS,
                MOST_KEY_BITS,
                methods=_SUBPRINTS,
            ),
            _fitted("extra_key_bits", int, 0, -14, 14),
            _fitted("extra_weak_bits", int, 0, -14, 14),
            _fitted("extra_threshold", float, 0.0, -2, 100),
            Option(
                "retune",
                bool,
                "whether key_bits follows the size",
                True,
                methods=_SUBPRINTS,
                in_command=False,
            ),
            TABLES,
            KEY_HASHES,
        ),
        "search": (MAX_SPEED_CHANGE,),
        "duplicates": (
            MIN_SCORE,
            Option("min_seconds", float, "the shortest overlap that counts", 5.0, 0, 1e9),
        ),
        "monitor": (
            MAX_SPEED_CHANGE,
            min_score("the least score of a row", 0.0),
            Option("min_coverage", float, "the least share of a track that must have played", 0.0, 0, 1),
        ),
        "tune": (
            Option(
                "recall",
                float,
                "the share of the samples to find; by default the most",
                None,
                0,
                1,
                methods=_SUBPRINTS,
            ),
            FALSE_ACCEPT._replace(default=None),
            Option(
                "auto", bool, "whether the database retunes itself as its size changes", methods=_SUBPRINTS
            ),
            MAX_SPEED_CHANGE._replace(methods=_SUBPRINTS),
            *grouping_options(*_WAVEPRINT),
        ),
    },
    match_fields=("offset", "speed", "pitch"),
    file_types=frozenset({"audio", "video"}),
    facts=("title", "artist", "album", "duration"),
    media=True,
    decoders=("av", "soxr"),
    grader="fpdb.kinds.audio.grading:AudioGrader",
)
