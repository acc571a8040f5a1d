"""`fpdb list`, `remove`, `rename`, `move` and `metadata`."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import click

from fpdb import paths
from fpdb.cli import options
from fpdb.cli.console import Failures, count, say
from fpdb.cli.databases import Location
from fpdb.cli.output import Output, metadata_columns, show_facts
from fpdb.cli.where import check_where
from fpdb.errors import MissingItemError
from fpdb.ingest import STAMP
from fpdb.ingest.queries import find_name

if TYPE_CHECKING:
    from fpdb.protocols import AnyDatabase
    from fpdb.results import Name


@click.command("list", short_help="List the stored items.")
@options.database
@options.where
@options.style
def list_command(location: Location, where: Mapping[str, Any], style: str) -> None:
    """List the items in DB with their metadata.

    \b
    Examples:
      fpdb list music.fpdb
      fpdb list music.fpdb --where artist=Nina --csv
    """
    with location.read() as db:
        check_where(db, where)
        facts = db.kind._declaration.facts
        with Output(style, ["name", *facts, "metadata"]) as output:
            for name, metadata in db.items(where=where or None):
                row = {"name": name, **metadata_columns(facts, metadata)}
                output.write({"name": name, "metadata": metadata}, [row])


@click.command("remove", short_help="Remove items, or all those below a folder.")
@options.database
@click.argument("names", metavar="[NAME]...", nargs=-1, type=click.Path(readable=False))
@options.where
@options.pass_failures
def remove_command(
    failures: Failures, /, location: Location, names: Sequence[str], where: Mapping[str, Any]
) -> None:
    """Remove items from DB. Their files are left alone, and need not exist.

    A NAME is an item's name, the path of its file, or a folder, which stands for all items below it.

    \b
    Examples:
      fpdb remove music.fpdb ~/Music/demo.flac ~/Music/Podcasts
      fpdb remove music.fpdb --where album=Demos
    """
    if not names and not where:
        raise click.UsageError("Say what to remove: give a NAME or --where.")
    with location.write() as db:
        check_where(db, where, removing=True)
        with db._changes() as transaction:
            found = {text: find_name(text, db) for text in names}
            doomed = {name for name in found.values() if name is not None}
            unused = {text for text, name in found.items() if name is None}
            texts = {path: text for text in unused if text for path in paths.meanings(text)}
            wanted = paths.Paths(texts)
            for name in db if texts else ():
                for path in wanted.holding(name):
                    doomed.add(name)
                    unused.discard(texts[path])
            if where:
                chosen = {name for name, _ in db.items(where=where)}
                doomed = doomed & chosen if names else chosen
            transaction.remove_many(doomed)
        for text in sorted(unused):
            failures.add(_missing(text, location))
        say(f"{len(doomed):,} removed. {location.path} holds {count(len(db), 'item')}.")


@click.command("rename", short_help="Give an item another name.")
@options.database
@click.argument("name", type=click.Path(readable=False))
@click.argument("new_name", type=click.Path(readable=False))
def rename_command(location: Location, name: str, new_name: str) -> None:
    """Give an item another name, without reading its file. An item named by a path gets an absolute path.

    \b
    Example:
      fpdb rename music.fpdb ~/Music/track01.flac ~/Music/sinnerman.flac
    """
    with location.write() as db:
        old = _require(name, db, location)
        is_file = STAMP[-1] in db[old].metadata
        db.rename(old, _new_path(new_name) if is_file else new_name)


@click.command("move", short_help="Rename all items below a folder that has moved.")
@options.database
@click.argument("folder", type=click.Path(readable=False))
@click.argument("new_folder", type=click.Path(readable=False))
def move_command(location: Location, folder: str, new_folder: str) -> None:
    """Rename the items below FOLDER to be below NEW_FOLDER. No file is read or moved.

    Either may be a path of another system, as when a database goes from Windows to Linux.

    \b
    Example:
      fpdb move music.fpdb ~/Music /mnt/archive/Music
    """
    with location.write() as db:
        counts = (db.move(old, _new_path(new_folder)) for old in paths.meanings(folder))
        moved = next(filter(None, counts), 0)
    if not moved:
        raise MissingItemError(_missing(folder, location))
    say(f"Moved {count(moved, 'item')}.")


@click.command("metadata", short_help="Show or edit an item's metadata.")
@options.database
@click.argument("name", type=click.Path(readable=False))
@options.pairs("--set", "changes", "Set a key; KEY:=JSON for other than text. Repeatable.")
@click.option("--unset", metavar="KEY", multiple=True, help="Remove a key. Repeatable.")
@options.style
def metadata_command(
    location: Location, name: str, changes: Mapping[str, Any], unset: Sequence[str], style: str
) -> None:
    """Show an item's metadata, after any changes.

    \b
    Examples:
      fpdb metadata music.fpdb ~/Music/a.flac
      fpdb metadata music.fpdb ~/Music/a.flac --set artist=Nina --set year:=1965 --unset album
    """
    if changes or unset:
        with location.write() as db, db._changes() as transaction:
            item = db[_require(name, db, location)]
            metadata = {key: value for key, value in item.metadata.items() if key not in unset} | dict(
                changes
            )
            transaction.set_metadata(item.name, metadata)
    else:
        with location.read() as db:
            metadata = db[_require(name, db, location)].metadata
    show_facts(style, metadata, verbatim=True)


def _new_path(text: str) -> str:
    return text if paths.is_foreign(text) and not os.path.lexists(text) else paths.Speller().name(text)


def _require(text: str, db: AnyDatabase, location: Location) -> Name:
    if (name := find_name(text, db)) is None:
        wanted = paths.Paths(paths.meanings(text))
        name = next((each for each in db if wanted.equal_to(each)), None)
    if name is None:
        raise MissingItemError(_missing(text, location))
    return name


def _missing(text: str, location: Location) -> str:
    return f"{location.path} holds nothing by the name {text!r}. `fpdb list {location.path}` shows the names."
