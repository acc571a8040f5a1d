"""`fpdb search`."""

from __future__ import annotations

import contextlib
import io
import itertools
import os
from collections.abc import Generator, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import click

import fpdb
from fpdb.cli import declared, inputs, options
from fpdb.cli.console import Failures, Progress, describe, warn
from fpdb.cli.databases import Location, label
from fpdb.cli.output import Output, fields, flatten
from fpdb.cli.workers import outcomes

if TYPE_CHECKING:
    from fpdb.ingest import lists
    from fpdb.protocols import AnyDatabase

Answer = dict[str, Any]

SHARDED_BATCH = 64


@click.command("search", short_help="Find the stored items that files or fingerprints are copies of.")
@options.database
@options.paths
@click.option("-k", type=options.whole(1), help="The most matches for each query. [default: 1]")
@click.option("--all", "every", is_flag=True, help="Every match.")
@options.where
@declared.flags("search", "matching")
@click.option(
    "--reliability", metavar="FILE", help="Weak bits: a .npy array with a score for each bit of each query."
)
@click.option("--explain", is_flag=True, help="Also show the plan, probes, candidates and predicted recall.")
@click.option("--partial", is_flag=True, help="Answer from the other shards when some are missing.")
@options.jobs
@options.style
@options.reading
@options.pass_failures
def search_command(
    failures: Failures,
    /,
    location: Location,
    paths: Sequence[str],
    k: int | None,
    every: bool,
    where: Mapping[str, Any],
    matching: Mapping[str, Any],
    reliability: str | None,
    explain: bool,
    partial: bool,
    jobs: int,
    style: str,
    reading: Mapping[str, str],
) -> None:
    """Find the items in DB that each query is a copy of.

    A PATH is a file, a folder, or - for standard input. In a database of bits it is a list or a hash itself.

    \b
    Examples:
      fpdb search music.fpdb noisy-clip.m4a
      fpdb search photos.fpdb ~/Downloads -k 3 --json
      fpdb search hashes.fpdb queries.csv --max-distance 8 --all
      fpdb search hashes.fpdb c3d1e0f0b4a59687 --explain
    """
    if every and k:
        raise click.UsageError("Choose one of -k and --all.")
    with location.read(partial=partial) as db:
        kind = label(db.kind)
        matching = declared.checked(db.kind, "search", matching)
        if reliability:
            declared.checked(db.kind, "search", {"reliability": reliability})
            reading = {**reading, "reliability": reliability}
        arguments = {"k": None if every else k or 1, "where": where or None, **matching}
        searcher = Searcher(location, kind, arguments, explain, reading, {os.getpid(): db})
        found = inputs.gather(paths, kind, failures.add)
        if not found:
            warn(f"Found no files to search a database of {kind} with in {', '.join(paths)}.")
        facts = [fact for fact in inputs.FACTS.get(kind, ()) if style == "csv" or fact in ("title", "artist")]
        columns = ["query", "score", *db.kind._declaration.match_fields, "name", *facts, "metadata"]
        columns += ["error"] * (style == "csv") + ["explain"] * (explain and style == "csv")
        answers = searcher.answers(found, jobs)
        with (
            Output(style, columns, live=explain) as output,
            Progress("Searching") as progress,
            contextlib.closing(answers),
        ):
            total = None if kind in ("bits", "sets") else len(found)
            for done, answer in enumerate(answers, 1):
                if "error" in answer:
                    failures.add(answer["error"])
                output.write(answer, _rows(answer, kind, style))
                if style == "table":
                    for key, value in flatten(answer.get("explain", {})):
                        output.note(key, value)
                progress(done, total)


def _answer(query: str | int, matches: list[fpdb.Match]) -> Answer:
    return {"query": query, "matches": [fields(match) for match in matches]}


def _rows(answer: Answer, kind: str, style: str) -> Iterator[dict[str, Any]]:
    for match in answer["matches"]:
        yield {**answer, **match, **inputs.metadata_columns(kind, match["metadata"])}
    if not answer["matches"]:
        verdict = "failed" if "error" in answer else "no match"
        yield {**answer, "name": verdict if style == "table" else None}


@dataclass
class Searcher:
    location: Location
    kind: str
    arguments: dict[str, Any]
    explain: bool
    reading: Mapping[str, str]
    opened: dict[int, AnyDatabase] = field(default_factory=dict)
    """By process: each worker opens the database for itself."""

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "opened": {}}

    @property
    def db(self) -> AnyDatabase:
        if os.getpid() not in self.opened:
            self.opened[os.getpid()] = self.location.read()
        return self.opened[os.getpid()]

    def answers(self, paths: Sequence[str], jobs: int) -> Generator[Answer, None, None]:
        for listed, run in itertools.groupby(
            paths, lambda path: inputs.is_list(path, self.kind, self.reading)
        ):
            if listed:
                for path in run:
                    yield from self._answer_list(path, jobs)
            elif self.location.sharded:
                while chunk := list(itertools.islice(run, SHARDED_BATCH)):
                    yield from self._answer_together(chunk)
            else:
                yield from self._answer_files(list(run), jobs)

    def _answer_files(self, paths: Sequence[str], jobs: int) -> Iterator[Answer]:
        with contextlib.closing(outcomes(self._answer_file, paths, jobs)) as results:
            for path, answer, error, _ in results:
                yield {"query": path, "matches": [], "error": error} if error else answer

    def _answer_together(self, paths: Sequence[str]) -> list[Answer]:
        """Ray is the pool of workers. One bad file fails its batch, which is then asked file by file."""
        if not self.explain and all(map(os.path.isfile, paths)):
            with contextlib.suppress(fpdb.Error):
                values = [
                    inputs.value_of(path, self.kind, self.location.path, self.reading) for path in paths
                ]
                results = self.db.search_many(values, **self.arguments)
                return [_answer(*pair) for pair in zip(paths, results, strict=True)]
        return [answer for path in paths for answer in self._answer_files([path], 1)]

    def _answer_file(self, path: str) -> Answer:
        value = inputs.value_of(path, self.kind, self.location.path, self.reading)
        if self.explain and hasattr(value, "read"):
            data = value.read()
            value, again = io.BytesIO(data), io.BytesIO(data)
        else:
            again = value
        return _answer(path, self.db.search(value, **self.arguments)) | self._explanation(again)

    def _answer_list(self, path: str, jobs: int) -> Iterator[Answer]:
        from fpdb.ingest import lists

        def search(batch: lists.Batch) -> list[list[fpdb.Match]]:
            return self.db.search_many(batch.values, threads=jobs, **self.arguments, **self._scores(batch))

        kind = self.db.kind
        try:
            batches = lists.literal(path, kind)
            if not batches:
                inputs.check(path, self.kind, self.location.path)
            for batch in batches or lists.read(path, kind, lists.Reading(**self.reading), queries=True):
                for row, matches in enumerate(batch.apply(search)):
                    answer = _answer(batch.names[row], matches)
                    if self.explain:
                        scores = {key: value[row] for key, value in self._scores(batch).items()}
                        answer |= self._explanation(batch.values[row], **scores)
                    yield answer
        except (fpdb.Error, OSError) as error:
            yield {"query": path, "matches": [], "error": describe(error, lists.title(path))}

    def _scores(self, batch: lists.Batch) -> dict[str, Any]:
        """An array of features has reliabilities whether or not the index can use them."""
        usable = "reliability" in self.reading or hasattr(getattr(self.db.kind, "index", None), "weak_bits")
        return {"reliability": batch.reliability} if usable and batch.reliability is not None else {}

    def _explanation(self, value: Any, **scores: Any) -> Answer:
        if not self.explain:
            return {}
        explanation = self.db.explain(value, **self.arguments, **scores)
        return {"explain": {key: figure for key, figure in explanation.items() if key != "matches"}}
