"""Files and lists as queries, and as samples for tuning."""

from __future__ import annotations

import contextlib
import io
import itertools
import os
import re
from collections.abc import Callable, Container, Generator, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

from fpdb.errors import Error, InvalidValueError
from fpdb.ingest import workers
from fpdb.ingest.inputs import Inputs, check, is_list, value_of
from fpdb.ingest.messages import Listener, describe
from fpdb.ingest.options import ReadOptions
from fpdb.ingest.sources import Source
from fpdb.paths import Speller

if TYPE_CHECKING:
    from fpdb.ingest import lists
    from fpdb.kinds.base import Kind
    from fpdb.protocols import AnyDatabase
    from fpdb.results import Match, Name

SHARDED_BATCH = 64


class Answer(NamedTuple):
    query: Name
    matches: Sequence[Match] = ()
    error: str | None = None
    explanation: dict[str, Any] | None = None


@dataclass
class Searcher:
    """Answers each file, each row of a list and each hash among the inputs, in their order."""

    open_database: Callable[[], AnyDatabase]
    arguments: dict[str, Any]
    explain: bool
    options: ReadOptions
    opened: dict[int, AnyDatabase] = field(default_factory=dict)
    """By process: each worker opens the database for itself."""

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "opened": {}}

    @property
    def db(self) -> AnyDatabase:
        if os.getpid() not in self.opened:
            self.opened[os.getpid()] = self.open_database()
        return self.opened[os.getpid()]

    def __post_init__(self) -> None:
        self._kind = self.db.kind

    def answers(
        self, sources: Sequence[Source], jobs: int, listener: Listener
    ) -> Generator[Answer, None, None]:
        declaration, done = self._kind._declaration, 0
        for listed, group in itertools.groupby(
            sources, lambda each: is_list(each, declaration, self.options)
        ):
            some = list(group)
            if listed:
                from fpdb.ingest import lists

                run = lists.Run(self._kind, self.options, listener, some, queries=True)
                answers = (answer for source in some for answer in self._answer_list(run, source, jobs))
            else:
                answers = self._answer_files(some, jobs)
            before = done
            with contextlib.closing(answers):
                for done, answer in enumerate(answers, before + 1):
                    yield answer
                    listener.progress(
                        "Searching", done, before + (run.expected_rows() if listed else len(some))
                    )

    def _answer_files(self, sources: Sequence[Source], jobs: int) -> Generator[Answer, None, None]:
        if hasattr(self.db, "shards"):
            for start in range(0, len(sources), SHARDED_BATCH):
                yield from self._answer_together(sources[start : start + SHARDED_BATCH])
        else:
            yield from self._answer_apart(sources, jobs)

    def _answer_apart(self, sources: Sequence[Source], jobs: int) -> Iterator[Answer]:
        results = workers.outcomes(self._answer_file, sources, jobs, self._kind._declaration.decoders)
        with contextlib.closing(results):
            for source, answer, error in results:
                yield Answer(source.path, error=error) if error else answer

    def _answer_together(self, sources: Sequence[Source]) -> list[Answer]:
        """Ray is the pool of workers. One bad file fails its batch, which is then asked file by file."""
        if not self.explain and not any(source.is_pipe for source in sources):
            with contextlib.suppress(Error):
                values = [value_of(source, self._kind._declaration, self.options) for source in sources]
                results = self.db.search_many(values, **self.arguments)
                return [Answer(source.path, found) for source, found in zip(sources, results, strict=True)]
        return [answer for source in sources for answer in self._answer_apart([source], 1)]

    def _answer_file(self, source: Source) -> Answer:
        value = again = value_of(source, self._kind._declaration, self.options)
        if self.explain and hasattr(value, "read"):
            data = value.read()
            value, again = io.BytesIO(data), io.BytesIO(data)
        return Answer(source.path, self.db.search(value, **self.arguments), None, self._explanation(again))

    def _answer_list(self, run: lists.Run, source: Source, jobs: int) -> Iterator[Answer]:
        from fpdb.ingest import lists

        def search(batch: lists.Batch) -> list[list[Match]]:
            return self.db.search_many(batch.values, threads=jobs, **self.arguments, **self._scores(batch))

        try:
            if not (literal := lists.literal(source, self._kind, self.options)):
                check(source, self._kind._declaration)
            for batch in literal or run.read(source):
                for row, matches in enumerate(batch.apply(search)):
                    explanation = None
                    if self.explain:
                        scores = {key: value[row] for key, value in self._scores(batch).items()}
                        explanation = self._explanation(batch.values[row], **scores)
                    yield Answer(batch.names[row], matches, None, explanation)
            run.keep()
        except (Error, OSError) as error:
            run.undo()
            if not (source.found and isinstance(error, lists.NotAListError)):
                yield Answer(source.path, error=describe(error, source.title))

    def _scores(self, batch: lists.Batch) -> dict[str, Any]:
        """An array of features has reliabilities whether or not the index can use them."""
        usable = self.options.reliability or hasattr(getattr(self._kind, "index", None), "weak_bits")
        return {"reliability": batch.reliability} if usable and batch.reliability is not None else {}

    def _explanation(self, value: Any, **scores: Any) -> dict[str, Any] | None:
        if not self.explain:
            return None
        explanation = self.db.explain(value, **self.arguments, **scores)
        return {key: figure for key, figure in explanation.items() if key != "matches"}


def tuning_samples(db: AnyDatabase, inputs: Inputs) -> Iterator[Any]:
    """Typical queries. Hashes come as (the name of their stored item, value, reliability)."""
    kind = db.kind
    sources = inputs.select(kind._declaration)
    if not sources:
        where = ", ".join(inputs.paths)
        raise InvalidValueError(f"Found no samples for a database of {kind._declaration.label} in {where}.")
    for source in sources:
        check(source, kind._declaration)
    if "hashes" not in kind._declaration.list_values:
        return _values(kind, sources, inputs)
    samples = []
    for batch in _batches(kind, sources, inputs):
        scores = [None] * len(batch.names) if batch.reliability is None else batch.reliability
        for text, value, score in zip(batch.names, batch.values, scores, strict=True):
            if (name := text if text in db else find_name(str(text), db)) is None:
                raise InvalidValueError(
                    f"{batch.source.title}: no stored item is named {text!r}. Name each sample for the item "
                    f"that it came from; an array takes {inputs.options.spelled('names')}."
                )
            samples.append((name, value, score))
    return iter(samples)


def _batches(kind: Kind, sources: Sequence[Source], inputs: Inputs) -> Iterator[lists.Batch]:
    from fpdb.ingest import lists

    run = lists.Run(kind, inputs.options, inputs.listener, sources, queries=True)
    for source in sources:
        yield from run.read(source)
        run.keep()


def _values(kind: Kind, sources: Sequence[Source], inputs: Inputs) -> Iterator[Any]:
    for done, source in enumerate(sources):
        inputs.listener.progress("Measuring", done, len(sources))
        if is_list(source, kind._declaration, inputs.options):
            yield from (value for batch in _batches(kind, [source], inputs) for value in batch.values)
        else:
            yield value_of(source, kind._declaration, inputs.options)


def find_name(text: str, names: Container[Name]) -> Name | None:
    """The item that a text means: by that name, by that path, or by that number."""
    number = [int(text)] if re.fullmatch(r"-?[0-9]{1,19}", text) and abs(int(text)) < 2**63 else []
    candidates: list[Name] = [text, os.path.abspath(text), Speller().name(text), *number] if text else []
    return next((name for name in candidates if name in names), None)
