"""The settings of a database of covers, and the choice between its two methods."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from math import comb
from typing import Any

from fpdb.arguments import whole_number
from fpdb.errors import DecodingWarning, InvalidValueError
from fpdb.kinds.base import Hit, Kind
from fpdb.kinds.covers import DECLARATION, METHOD, TABLES, sections
from fpdb.kinds.covers.aligned import Aligned
from fpdb.kinds.covers.chroma import PITCH_CLASSES
from fpdb.kinds.covers.histogram import FOLDED_BINS
from fpdb.kinds.covers.method import Method, Query
from fpdb.kinds.covers.order_statistics import MAX_KEY_SIZE, OrderStatistics
from fpdb.kinds.covers.paper import Paper
from fpdb.kinds.covers.voting import SectionIndex
from fpdb.media.decode import Recording
from fpdb.results import Fingerprint, Metadata
from fpdb.store import Keys, Layout, Rows, View

MAX_PHRASE = 4


@dataclass(frozen=True)
class Covers(Kind):
    """Music, found by its composition: played by others, in another key or at another tempo.

    A value is a path, a binary file, or `(samples, rate)`. A setting of None takes the method's default.

    Args:
        method: "sections" indexes short sections and aligns what they find. "paper" is the multi-probe
            histogram with order-statistics LSH of Yu et al., as published.
        key_size: How many of the largest bins make a key (k).
        among: How many of a query's largest bins its probes draw on (n).
        rank_sum: The most that the ranks of a probe's bins may add up to.
        tables: Sections only. The number of hash tables.
        strongest: Paper only. The pitch classes that are kept of each frame (K).
        phrase: Paper only. The frames of a phrase (J).
        bins: Paper only. 12^J, or 66 to fold phrases of two frames.

    Raises:
        InvalidValueError: A setting is out of its range, or belongs to the other method.
        InvalidTypeError: A setting has the wrong type.
    """

    _declaration = DECLARATION

    method: str = METHOD.default
    _: KW_ONLY
    key_size: int | None = None
    among: int | None = None
    rank_sum: int | None = None
    tables: int | None = None
    strongest: int | None = None
    phrase: int | None = None
    bins: int | None = None

    def __post_init__(self) -> None:
        if self.method == "sections":
            self._refuse("strongest", "phrase", "bins")
            self._settle("tables", 16, 1, TABLES.most)
            bins, key_size, slack = sections.BINS, 4, 3
        elif self.method == "paper":
            self._refuse("tables")
            self._settle("strongest", 4, 1, PITCH_CLASSES)
            phrase = self._settle("phrase", 2, 1, MAX_PHRASE)
            choices = [FOLDED_BINS] * (phrase == 2) + [PITCH_CLASSES**phrase]
            bins, key_size, slack = self._settle("bins", choices[0], 1), 5 if phrase < MAX_PHRASE else 4, 10
            if bins not in choices:
                allowed = " or ".join(map(str, choices))
                raise InvalidValueError(f"With phrase={phrase}, bins must be {allowed}, not {bins}.")
        else:
            raise InvalidValueError(f"Covers has no method {self.method!r}. Choose 'sections' or 'paper'.")
        key_size = self._settle("key_size", key_size, 1, min(bins, MAX_KEY_SIZE))
        self._settle("among", min(bins, key_size + 10), key_size, bins)
        self._settle("rank_sum", comb(key_size + 1, 2) + slack, comb(key_size + 1, 2), 2**20)
        self._method()  # refuses keys that are too wide, and too many probes

    def _settle(self, setting: str, default: int, least: int, most: Any = None) -> int:
        given = getattr(self, setting)
        value = whole_number(setting, default if given is None else given, least, most)
        object.__setattr__(self, setting, value)
        return value

    def _refuse(self, *settings: str) -> None:
        for setting in settings:
            if getattr(self, setting) is not None:
                raise InvalidValueError(f"The method {self.method!r} has no setting {setting}. Leave it out.")

    def _method(self) -> Method:
        values = self._settings()
        index = OrderStatistics(
            self.bins or sections.BINS, values["key_size"], values["among"], values["rank_sum"]
        )
        if self.method == "paper":
            return Paper(index, values["strongest"], values["phrase"])
        return Aligned(SectionIndex(index, values["tables"]))

    def _settings(self) -> dict[str, Any]:
        return {key: value for key, value in super()._settings().items() if value is not None}

    def __repr__(self) -> str:
        return f"Covers({', '.join(f'{key}={value!r}' for key, value in self._settings().items())})"

    @property
    def _format(self) -> str:
        variant = f"-mph-{self.strongest}-{self.phrase}" if self.method == "paper" else ""
        return f"{DECLARATION.label}{variant}/{DECLARATION.fingerprint_version}"

    # Items

    def _extract(self, value: Any) -> tuple[bytes, Metadata]:
        method = self._method()
        recording = Recording(value, method.rate)
        fingerprint = method.extract(recording)
        if method.is_blank(fingerprint):
            message = f"{recording.name} is too short, or has no notes that change, so it will match nothing."
            warnings.warn(message, DecodingWarning, stacklevel=2)
        return fingerprint, recording.metadata()

    def _check_fingerprint(self, fingerprint: bytes) -> None:
        if not self._method().is_valid(fingerprint):
            raise InvalidValueError(
                f"These {len(fingerprint):,} bytes are no fingerprint of {self._format}. Extract it again."
            )

    @property
    def _layout(self) -> Layout:
        return self._method().layout

    def _keys(self, fingerprints: Rows) -> Iterator[Keys]:
        return self._method().keys(fingerprints)

    @property
    def _index_identity(self) -> object:
        return self._format, self.key_size, self.tables, self.bins

    # Queries

    def _prepare(
        self, values: Sequence[Any], *, min_score: float | None, transpose: bool | None, scan: bool
    ) -> list[Query]:
        transpose = self.method != "paper" if transpose is None else transpose
        return [Query(self.fingerprint(value).data, min_score, transpose, scan) for value in values]

    def _search(self, view: View, queries: list[Query], k: int | None) -> list[list[Hit]]:
        method = self._method()
        return [method.search(view, query, k).hits for query in queries]

    def _explain(self, view: View, queries: list[Query], k: int | None) -> dict[str, Any]:
        (query,) = queries
        answer = self._method().search(view, query, k)
        plan = "scan" if query.scan else "probe"
        return {"plan": plan, "candidates": answer.compared, "min_score": answer.min_score}

    def _duplicates(
        self, view: View, fingerprints: Rows, *, min_score: float | None, transpose: bool | None, scan: bool
    ) -> list[list[Hit]]:
        if min_score is None and self.method == "paper":
            raise InvalidValueError(
                "The paper's method only ranks tracks. Give a min_score, such as 0.99, to say which match."
            )
        values = [Fingerprint(data, self._format) for data in fingerprints]
        queries = self._prepare(values, min_score=min_score, transpose=transpose, scan=scan)
        # Every track is a query, and one false pair would join two groups.
        return self._search(view, [query._replace(caution=2) for query in queries], None)
