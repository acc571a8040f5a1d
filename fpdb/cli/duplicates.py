"""`fpdb duplicates`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import click

from fpdb.cli import declared, options, report
from fpdb.cli.console import Progress, count, say
from fpdb.cli.databases import Location
from fpdb.cli.output import Output, fields


@click.command("duplicates", short_help="Find groups of stored items that match one another.")
@options.database
@options.where
@declared.flags("duplicates", "matching")
@click.option(
    "--html",
    metavar="FILE",
    callback=lambda ctx, param, path: options.destination(path, (".html", ".htm")),
    help="Also write a page that shows each group side by side.",
)
@options.jobs
@options.style
def duplicates_command(
    location: Location,
    where: Mapping[str, Any],
    matching: Mapping[str, Any],
    html: str | None,
    jobs: int,
    style: str,
) -> None:
    """Find the groups of items in DB that match one another, from their stored fingerprints.

    \b
    Examples:
      fpdb duplicates music.fpdb
      fpdb duplicates photos.fpdb --html report.html
      fpdb duplicates hashes.fpdb --max-distance 6 --csv
    """
    with location.read() as db:
        matching = declared.checked(db.kind, "duplicates", matching)
        with Progress("Comparing") as progress:
            groups = db.duplicates(where=where or None, threads=jobs, progress=progress, **matching)
        details = dict.fromkeys(key for group in groups for pair in group.pairs for key in pair.details)
        with Output(style, ["group", "score", "first", "second", *details]) as output:
            for number, group in enumerate(groups, 1):
                pairs = [
                    {"first": pair.first, "second": pair.second, "score": pair.score, **pair.details}
                    for pair in group.pairs
                ]
                shown = [pair | report.readable(pair) for pair in pairs] if style == "table" else pairs
                output.write({**fields(group), "pairs": pairs}, [{"group": number, **pair} for pair in shown])
        if html:
            report.write(html, location.path, db, groups)
    members = sum(len(group.names) for group in groups)
    say(f"{count(len(groups), 'group')} of {count(members, 'item')} in all." if groups else "No duplicates.")
