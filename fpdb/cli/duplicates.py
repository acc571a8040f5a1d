"""`fpdb duplicates`."""

from __future__ import annotations

import sys
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import click

from fpdb.cli import declared, options
from fpdb.cli.console import Progress, count, say, warn
from fpdb.cli.databases import Location
from fpdb.cli.output import Output, fields
from fpdb.cli.reading import corpus_flags
from fpdb.cli.where import check_where
from fpdb.duplicates import RULES
from fpdb.wording import printable

if TYPE_CHECKING:
    from fpdb.kinds.grading import Grader
    from fpdb.results import Group, Name

_SIDES = {(False, False): "", (True, False): "first", (False, True): "second", (True, True): "both"}
"""The column "drop", by whether a pair's first and second items are dropped."""


@click.command("duplicates", short_help="Find duplicates, and say which to keep and which to drop.")
@options.database
@options.where
@declared.flags("duplicates", "matching")
@click.option("--drop", is_flag=True, help="Print only the names that are safe to delete.")
@click.option("--keep", is_flag=True, help="Print only the names of all other items in DB.")
@click.option("-0", "--null", is_flag=True, help="End each of those names with a NUL, for xargs -0.")
@click.option(
    "--prefer", type=click.Choice(RULES), default="best", help="Which copy to keep. [default: best]"
)
@options.path_option("--protect", "PATH", "Drop nothing from this folder. Repeatable.", multiple=True)
@options.path_option("--new", "PATH", "Check only this folder against DB. Repeatable.", multiple=True)
@click.option("--last", type=options.whole(1), help="Check only the N items added last against DB.")
@click.option("--all-pairs", is_flag=True, help="List every pair, even past a million.")
@click.option(
    "--html",
    metavar="FILE",
    callback=lambda ctx, param, path: options.destination(path, (".html", ".htm")),
    help="Also write a page on which to review the groups and tick what to drop.",
)
@options.path_option("--corpus", "FILE", "A list that was added to DB. Repeatable.", multiple=True)
@options.path_option("--output", "PATH", "Write the corpus here without its dropped rows.")
@corpus_flags
@options.jobs
@options.style
def duplicates_command(
    location: Location,
    where: Mapping[str, Any],
    matching: Mapping[str, Any],
    drop: bool,
    keep: bool,
    null: bool,
    new: Sequence[str],
    last: int | None,
    html: str | None,
    corpus: Sequence[str],
    output: str | None,
    reading: Mapping[str, Any],
    jobs: int,
    style: str,
    **choice: Any,
) -> None:
    """Find the groups of items in DB that match one another, and say which to keep, drop or review.

    Files are checked on the disk before they are listed to drop. None is ever changed or deleted.

    \b
    Examples:
      fpdb duplicates photos.fpdb --html report.html
      fpdb duplicates photos.fpdb --protect ~/Pictures/Albums --drop -0 | xargs -0 -r rm --
      fpdb duplicates music.fpdb --new ~/Downloads
      fpdb duplicates pages.fpdb --corpus pages.jsonl.gz --output clean.jsonl.gz
      fpdb duplicates hashes.fpdb --max-distance 6 --csv
    """
    from fpdb.duplicates import lists
    from fpdb.duplicates.corpus import Corpus
    from fpdb.ingest.options import ReadOptions
    from fpdb.kinds.grading import new_grader

    if drop + keep + (style != "table") > 1:
        raise click.UsageError("Choose one of --drop, --keep, --json and --csv.")
    if null and not (drop or keep):
        raise click.UsageError("-0 goes with --drop or --keep.")
    if (output and not corpus) or (corpus and not (output or html)):
        raise click.UsageError("--output needs --corpus, and --corpus needs --output or --html.")
    with location.read() as db:
        sources = Corpus(db, corpus, ReadOptions(**reading, as_flags=True), output)
        choice |= declared.checked(db.kind, "duplicates", matching)
        check_where(db, where)
        with Progress("Comparing") as progress:
            names = lists.new_names(db, new, last)
            groups = db.duplicates(where=where or None, new=names, threads=jobs, progress=progress, **choice)
        dropped = dict.fromkeys(name for group in groups for name in group.drop)
        summary = _summary(groups, len(dropped))
        if html:
            from fpdb.duplicates import page

            with Progress("Drawing") as progress:
                page.write(html, location.path, summary, db, groups, sources.texts(groups), jobs, progress)
        if output:
            written, left_out = sources.write(groups)
            say(f"Wrote {count(written, 'row')} to {output}, and left out {left_out:,}.")
        if drop or keep:
            _print_names(list(dropped) if drop else [name for name in db if name not in dropped], null)
        elif style != "table" or not output:
            _print_groups(groups, new_grader(db.kind._declaration), style)
    if not (drop or keep or all(group.complete for group in groups)):
        warn("There are over a million pairs, so crowds list only enough to connect them. See --all-pairs.")
    say(summary)


def _summary(groups: Sequence[Group], dropped: int) -> str:
    if not groups:
        return "No duplicates."
    items, kept = sum(len(group.names) for group in groups), sum(len(group.keep) for group in groups)
    amounts = f"{kept:,} to keep, {dropped:,} to drop and {items - kept - dropped:,} to review"
    return f"{count(len(groups), 'group')} of {count(items, 'item')} in all: {amounts}."


def _print_names(names: Sequence[Name], null: bool) -> None:
    from fpdb.duplicates import lists

    if sys.stdout.isatty():
        sys.stdout.writelines(printable(str(name)) + "\n" for name in names)
    else:
        sys.stdout.buffer.write(lists.joined(names, null))


def _print_groups(groups: Sequence[Group], grader: Grader, style: str) -> None:
    shown = grader.readable if style == "table" else dict
    details = list(dict.fromkeys(key for group in groups for key in shown(group.pairs[0].details)))
    # Programs may count on the places of a CSV's earlier columns.
    rest = ["grade", "drop", *details] if style == "table" else [*details, "grade", "drop"]
    with Output(style, ["group", "score", "first", "second", *rest]) as output:
        for number, group in enumerate(groups, 1):
            dropped = set(group.drop)
            pairs = [
                {"first": pair.first, "second": pair.second, "score": pair.score}
                | {**shown(pair.details), "grade": pair.grade}
                for pair in group.pairs
            ]
            rows = (
                pair | {"group": number, "drop": _SIDES[pair["first"] in dropped, pair["second"] in dropped]}
                for pair in pairs
            )
            output.write({**fields(group), "pairs": pairs}, rows)
