"""`fpdb search`."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import click

from fpdb.cli import declared, options, reading
from fpdb.cli.console import Failures, warn
from fpdb.cli.databases import Location
from fpdb.cli.output import Output, fields, flatten, metadata_columns
from fpdb.cli.where import check_where
from fpdb.ingest.queries import Answer, Searcher

if TYPE_CHECKING:
    from fpdb.ingest.inputs import Inputs
    from fpdb.kinds.declaration import Declaration

_FIELDS_OF_RELEASE_1 = ("distance", "offset", "speed", "semitones")


@click.command("search", short_help="Find the stored items that files or fingerprints are copies of.")
@options.database
@options.paths
@click.option("-k", type=options.whole(1), help="The most matches for each query. [default: 1]")
@click.option("--all", "every", is_flag=True, help="Every match.")
@options.where
@declared.flags("search", "matching")
@options.path_option(
    "--reliability", "FILE", "Weak bits: a .npy array with a score for each bit of each query."
)
@click.option("--explain", is_flag=True, help="Also show the plan, probes, candidates and predicted recall.")
@click.option("--partial", is_flag=True, help="Answer from the other shards when some are missing.")
@options.jobs
@options.style
@reading.flags
@options.pass_failures
def search_command(
    failures: Failures,
    /,
    location: Location,
    inputs: Inputs,
    k: int | None,
    every: bool,
    where: Mapping[str, Any],
    matching: Mapping[str, Any],
    explain: bool,
    partial: bool,
    jobs: int,
    style: str,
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
        check_where(db, where)
        declaration = db.kind._declaration
        if inputs.options.reliability:
            declared.checked(db.kind, "search", {"reliability": inputs.options.reliability})
        arguments = {"k": None if every else k or 1, "where": where or None}
        arguments |= declared.checked(db.kind, "search", matching)
        if not (sources := inputs.select(declaration)):
            warn(f"Found no queries for a database of {declaration.label} in {', '.join(inputs.paths)}.")
        inputs.report_skipped()
        searcher = Searcher(location.read, arguments, explain, inputs.options, {os.getpid(): db})
        answers = searcher.answers(sources, jobs, inputs.listener)
        columns = _csv_columns(declaration, explain) if style == "csv" else _table_columns(declaration)
        with Output(style, columns, live=explain) as output, contextlib.closing(answers):
            for answer in answers:
                if answer.error:
                    failures.add(answer.error)
                result = _result(answer)
                output.write(result, _rows(result, declaration.facts, style))
                if style == "table":
                    for key, value in flatten(answer.explanation or {}):
                        output.note(key, value)


def _table_columns(declaration: Declaration) -> list[str]:
    facts = [fact for fact in declaration.facts if fact in ("title", "artist")]
    return ["query", "score", *declaration.match_fields, "name", *facts, "metadata"]


def _csv_columns(declaration: Declaration, explain: bool) -> list[str]:
    """Programs may count columns, so those that release 1 lacked come last."""
    first = [field for field in declaration.match_fields if field in _FIELDS_OF_RELEASE_1]
    later = [field for field in declaration.match_fields if field not in first]
    columns = ["query", "score", *first, "name", *declaration.facts, "metadata", "error"]
    return columns + ["explain"] * explain + later


def _result(answer: Answer) -> dict[str, Any]:
    more = {"error": answer.error, "explain": answer.explanation}
    result = {"query": answer.query, "matches": [fields(match) for match in answer.matches]}
    return result | {key: value for key, value in more.items() if value}


def _rows(result: Mapping[str, Any], facts: Sequence[str], style: str) -> Iterator[dict[str, Any]]:
    for match in result["matches"]:
        yield {**result, **match, **metadata_columns(facts, match["metadata"])}
    if not result["matches"]:
        verdict = "failed" if "error" in result else "no match"
        yield {**result, "name": verdict if style == "table" else None}
