"""`fpdb info`, `check`, `compact`, `backup`, `merge`, `export` and `import`."""

from __future__ import annotations

import sys
import tempfile
from collections.abc import Sequence
from typing import Any

import click

from fpdb.cli import options
from fpdb.cli.console import Failures, Progress, count, printable, say
from fpdb.cli.databases import Location
from fpdb.cli.output import Output, fields, show_facts
from fpdb.ingest.sources import STDIN
from fpdb.wording import size

FEW_TABLES = 32

on_conflict = click.option(
    "--on-conflict",
    type=click.Choice(["replace", "keep", "error"]),
    default="replace",
    show_default=True,
    help="What to do with an item of DB when one of that name comes in.",
)


@click.command("info", short_help="Show a database's kind, settings and size.")
@options.database
@click.option("--tables", is_flag=True, help="Show every table's keys and postings, however long it takes.")
@options.style
def info_command(location: Location, tables: bool, style: str) -> None:
    """Show what DB holds, its settings and its size.

    \b
    Example:
      fpdb info music.fpdb --tables
    """
    with location.read() as db, Progress("Counting") as progress:
        info = db.info(tables=tables or None, progress=progress)
    if style == "json":
        show_facts(style, info)
        return
    listed = {"shard": info.pop("shards", None) or [], "table": info.pop("tables", None) or []}
    if style == "csv":
        show_facts(style, info | {noun: dict(enumerate(rows)) for noun, rows in listed.items() if rows})
        return
    show_facts(style, info)
    if not tables and not 0 < len(listed["table"]) <= FEW_TABLES:
        del listed["table"]
        say("--tables also shows each table.")
    for noun, rows in listed.items():
        if rows:
            print()
            with Output(style, [key for key in {noun: 0, **rows[0]} if key != "tables"]) as output:
                for number, row in enumerate(rows):
                    output.write({noun: number, **row})


@click.command("check", short_help="Look for damage, and repair it if asked.")
@options.database
@click.option("--repair", is_flag=True, help="Rebuild the tables, and drop the items that cannot be saved.")
@options.style
@options.pass_failures
def check_command(failures: Failures, /, location: Location, repair: bool, style: str) -> None:
    """Check the checksums of DB, and its tables against its fingerprints.

    \b
    Examples:
      fpdb check music.fpdb
      fpdb check music.fpdb --repair
    """
    with Progress("Checking") as progress:
        report = location.check(repair, progress)
    findings = [{"finding": "damage", "subject": problem} for problem in report.problems]
    findings += [{"finding": "lost item", "subject": str(name)} for name in report.lost]
    if style == "table":
        for finding in findings:
            print(printable(f"{finding['finding']}: {finding['subject']}"))
    else:
        with Output(style, ["finding", "subject"]) as output:
            output.write({"ok": report.ok, **fields(report)}, findings)
    intact, lost = count(report.items, "item"), count(len(report.lost) + report.unnamed, "item")
    if report.ok:
        say(f"{location.path} is sound, with {intact}.")
    elif report.repaired:
        failures.add(f"{location.path} was damaged, and is now repaired: {intact} saved, {lost} lost.")
    else:
        failures.add(f"{location.path} is damaged. --repair would save {intact} and lose {lost}.")


@click.command("compact", short_help="Give back the space of removed items.")
@options.database
def compact_command(location: Location) -> None:
    """Merge the segments of DB, drop removed items and shrink its file. No other process may have it open.

    \b
    Example:
      fpdb compact music.fpdb
    """
    with location.write() as db, Progress("Compacting") as progress:
        say(f"Gave back {size(max(db.compact(progress=progress), 0))}.")


@click.command("backup", short_help="Make a consistent copy, while writers go on.")
@options.database
@click.argument("copy", type=options.PATH)
def backup_command(location: Location, copy: str) -> None:
    """Copy the latest commit of DB to a new database, COPY, which appears whole or not at all.

    \b
    Example:
      fpdb backup music.fpdb music-copy.fpdb
    """
    with location.read() as db, Progress("Copying") as progress:
        db.backup(copy, progress=progress)
    say(f"Copied {location.path} to {copy}.")


@click.command("merge", short_help="Take in the items of other databases.")
@options.database
@click.argument("others", metavar="OTHER...", nargs=-1, required=True, type=options.PATH)
@on_conflict
@options.shards
def merge_command(location: Location, others: Sequence[str], on_conflict: Any, shards: int | None) -> None:
    """Add the items of each OTHER to DB, in a transaction for each. A new DB gets the first one's settings.

    \b
    Example:
      fpdb merge all.fpdb music.fpdb music-copy.fpdb --on-conflict keep
    """
    db = location.existing(shards)
    if db is None:
        with location.beside(others[0]).read() as first:
            db = location.create(first.kind, shards)
    with db:
        for path in others:
            with location.beside(path).read() as other, Progress("Merging") as progress:
                if location.sharded or not location.beside(path).sharded:
                    taken = db.merge(other, on_conflict=on_conflict, progress=progress)
                else:  # an embedded database knows nothing of shards, but reads their export
                    with tempfile.TemporaryFile() as export:
                        other.export(export, progress=progress)
                        export.seek(0)
                        taken = db.import_(export, on_conflict=on_conflict, progress=progress)
            say(f"Took {count(taken, 'item')} from {path}. {location.path} holds {len(db):,}.")


@click.command("export", short_help="Write everything to one portable file.")
@options.database
@click.argument("file", type=options.PATH)
def export_command(location: Location, file: str) -> None:
    """Write the settings and items of DB to a new FILE, or with - to standard output.

    \b
    Example:
      fpdb export music.fpdb music.msgpack
    """
    if file == "-" and sys.stdout.isatty():
        raise click.UsageError("An export is binary. Give a file, or pipe the output somewhere.")
    with location.read() as db, Progress("Exporting") as progress:
        written = db.export(sys.stdout.buffer if file == "-" else file, progress=progress)
    say(f"Exported {count(written, 'item')}.")


@click.command("import", short_help="Take in an export; create the database if need be.")
@options.database
@click.argument("file", type=options.PATH)
@on_conflict
@options.shards
def import_command(location: Location, file: str, on_conflict: Any, shards: int | None) -> None:
    """Add the items of an export to DB in one transaction. A new DB gets the export's settings.

    With - for FILE, it reads standard input.

    \b
    Example:
      fpdb import restored.fpdb music.msgpack
    """
    source = sys.stdin.buffer if file == STDIN else file
    existing = location.existing(shards)
    with Progress("Importing") as progress, existing or location.restore(source, shards, progress) as db:
        taken = db.import_(source, on_conflict=on_conflict, progress=progress) if existing else len(db)
        say(f"Took {count(taken, 'item')}. {location.path} holds {len(db):,}.")
