"""What the monitors of both methods have in common: how they end, and which rows they pass on."""

from collections.abc import Callable, Iterator
from typing import Any

from fpdb.errors import Error
from fpdb.media.decode import Chunks, Recording
from fpdb.results import Occurrence


def listen(
    source: Any, monitor: Callable[[Chunks], Iterator[Occurrence]], min_score: float, min_coverage: float
) -> Iterator[Occurrence]:
    """A failure or Ctrl-C is raised only after the plays in progress have been reported."""
    recording = Recording(source, 0, to_the_end=True)
    failures: list[BaseException] = []

    def chunks() -> Chunks:
        try:
            yield from recording.mono()
        except (Error, KeyboardInterrupt) as failure:
            failures.append(failure)

    def occurrences() -> Iterator[Occurrence]:
        for each in monitor(chunks()):
            if each.score >= min_score and each.coverage >= min_coverage:
                yield each
        if failures:
            raise failures.pop()

    return occurrences()
