"""`fpdb add`."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import click

from fpdb import kinds
from fpdb.cli import declared, options, reading
from fpdb.cli.console import Failures, count, say
from fpdb.cli.databases import Location, label
from fpdb.cli.output import show_facts
from fpdb.ingest import guessing
from fpdb.ingest.adding import Adder, Target
from fpdb.ingest.interface import Summary

if TYPE_CHECKING:
    from fpdb.ingest.inputs import Inputs
    from fpdb.kinds.base import Kind
    from fpdb.protocols import AnyDatabase

COUNTS = ("added", "replaced", "unchanged", "pruned", "skipped", "failed")


@click.command("add", short_help="Add files, folders or lists; create the database if need be.")
@options.database
@options.paths
@click.option(
    "--kind", "kind_label", type=click.Choice(kinds.labels()), help="What a new DB holds. [default: guessed]"
)
@options.pairs("--set", "extra", "Metadata for every item; KEY:=JSON for other than text. Repeatable.")
@click.option("--force", is_flag=True, help="Read unchanged files again too.")
@click.option("--prune", is_flag=True, help="Remove items below these folders whose files are gone.")
@options.shards
@options.jobs
@options.style
@reading.flags
@declared.flags("settings", "chosen")
@options.pass_failures
def add_command(
    failures: Failures,
    /,
    location: Location,
    inputs: Inputs,
    kind_label: str | None,
    extra: Mapping[str, Any],
    force: bool,
    prune: bool,
    shards: int | None,
    jobs: int,
    style: str,
    chosen: Mapping[str, Any],
) -> None:
    """Add files, folders or lists of fingerprints to DB, which is created if need be.

    Unchanged files are skipped and changed ones replaced, so run it again to resume or to catch up.

    \b
    Examples:
      fpdb add music.fpdb ~/Music
      fpdb add photos.fpdb ~/Pictures --prune
      fpdb add covers.fpdb ~/Music --kind covers
      fpdb add hashes.fpdb hashes.csv
      fpdb add code.fpdb src --include "*.py" --exclude build
    """
    with contextlib.ExitStack() as stack:

        def create() -> AnyDatabase:
            new = stack.enter_context(location.create(kind, shards))
            say(f"Created {location.path} for {label(kind)}.")
            return new

        if (db := location.existing(shards)) is None:
            declaration = (
                kinds.declaration_of(kind_label) if kind_label else guessing.guess_kind(inputs, chosen)
            )
            kind = declared.new_kind(
                declaration.label, {**guessing.guess_settings(inputs, declaration, chosen), **chosen}
            )
        else:
            kind = stack.enter_context(db).kind
            _check_agreement(location.path, kind, kind_label, chosen)
        target, summary = Target(location.path, kind, db, create, location.remote(shards)), Summary()
        try:
            Adder(target, inputs, summary, extra, jobs).run(force=force, prune=prune)
            if not failures.count:
                target.opened()
        finally:
            summary.failed = failures.count
            _show(summary, target, style)


def _check_agreement(path: str, kind: Kind, kind_label: str | None, given: Mapping[str, Any]) -> None:
    if kind_label not in (None, label(kind)):
        raise click.UsageError(f"{path} holds {label(kind)}, not {kind_label}. Use another database.")
    if declared.changed(kind, given) != kind:
        raise click.UsageError(f"{path} has other settings: {kind}. Leave them out, or use `fpdb reindex`.")


def _show(summary: Summary, target: Target, style: str) -> None:
    counts = {word: getattr(summary, word) for word in COUNTS}
    if style != "table":
        show_facts(style, counts)
    elif target.db is not None:
        parts = [f"{number:,} {word}" for word, number in counts.items() if number or word == "added"]
        say(f"{', '.join(parts)}. {target.path} holds {count(len(target.db), 'item')}.")
