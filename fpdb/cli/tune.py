"""`fpdb reindex` and `fpdb tune`."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import click

from fpdb.cli import declared, options, reading
from fpdb.cli.console import Progress, count, say
from fpdb.cli.databases import Location
from fpdb.cli.output import Output, flatten
from fpdb.ingest.inputs import Inputs
from fpdb.ingest.queries import tuning_samples

if TYPE_CHECKING:
    from fpdb.kinds.base import Kind


@click.command("reindex", short_help="Rebuild the index, with the same or other settings.")
@options.database
@declared.flags("settings", "chosen")
def reindex_command(location: Location, chosen: Mapping[str, Any]) -> None:
    """Rebuild the index of DB from its fingerprints, in one transaction. Settings not given stay as they are.

    \b
    Examples:
      fpdb reindex hashes.fpdb --index sample-hash --key-bits 20 --tables 64
      fpdb reindex essays.fpdb --threshold 0.8
    """
    with location.write() as db:
        kind = declared.changed(db.kind, chosen)
        with Progress("Indexing") as progress:
            db.reindex(kind, progress=progress)
        say(f"Indexed {count(len(db), 'item')} as {db.kind}.")


@click.command("tune", short_help="Fit the settings to the stored items and to sample queries.")
@options.database
@click.argument("paths", metavar="[SAMPLES]...", nargs=-1, type=options.PATH)
@declared.flags("tune", "targets")
@options.path_option("--reliability", "FILE", "Bits: a .npy array with a score for each bit of each sample.")
@click.option("--dry-run", is_flag=True, help="Show the settings, and change nothing.")
@options.style
@reading.flags
def tune_command(
    location: Location,
    inputs: Inputs,
    targets: Mapping[str, Any],
    dry_run: bool,
    style: str,
) -> None:
    """Choose settings for DB, apply them in one transaction, and show the figures before and after.

    For audio, SAMPLES are clips like those that you search with. For bits they are lists of damaged
    fingerprints, each named for the item that it came from. Sets and images learn from what is stored.

    \b
    Examples:
      fpdb tune music.fpdb ~/phone-clips
      fpdb tune hashes.fpdb samples.jsonl --recall 0.99 --dry-run
      fpdb tune hashes.fpdb --error-rate 0.05 --no-auto
      fpdb tune photos.fpdb
    """
    with location.read() if dry_run else location.write() as db:
        targets = declared.checked(db.kind, "tune", targets)
        with Progress("Indexing") as progress:
            samples = tuning_samples(db, inputs) if inputs.paths else None
            tuning = db.tune(samples, dry_run=dry_run, progress=progress, **targets)
    before = _shown(tuning.before) | tuning.figures_before
    after = _shown(tuning.after) | tuning.figures_after
    old, new = dict(flatten(before)), dict(flatten(after))
    with Output(style, ["field", "before", "after"]) as output:
        rows = [{"field": key, "before": old.get(key), "after": new.get(key)} for key in new | old]
        output.write({"before": before, "after": after, "applied": not dry_run}, rows)
    if dry_run:
        say("Nothing was changed.")


def _shown(kind: Kind) -> dict[str, Any]:
    """The settings, with those of an index among them, but for what was sampled or learned."""
    flat: dict[str, Any] = {}
    for field in dataclasses.fields(kind):
        if field.repr and field.name in kind._settings():
            value = getattr(kind, field.name)
            flat |= vars(value) if dataclasses.is_dataclass(value) else {field.name: value}
    return flat
