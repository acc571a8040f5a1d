"""`fpdb reindex` and `fpdb tune`."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import click

from fpdb.cli import declared, inputs, options
from fpdb.cli.console import Failures, Progress, count, say
from fpdb.cli.databases import Location, label
from fpdb.cli.output import Output, flatten
from fpdb.errors import InvalidValueError

if TYPE_CHECKING:
    from fpdb.kinds.base import Kind
    from fpdb.protocols import AnyDatabase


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
@click.argument("paths", metavar="[SAMPLES]...", nargs=-1, type=click.Path(readable=False))
@declared.flags("tune", "targets")
@click.option(
    "--reliability", metavar="FILE", help="Bits: a .npy array with a score for each bit of each sample."
)
@click.option("--dry-run", is_flag=True, help="Show the settings, and change nothing.")
@options.style
@options.reading
@options.pass_failures
def tune_command(
    failures: Failures,
    /,
    location: Location,
    paths: Sequence[str],
    targets: Mapping[str, Any],
    reliability: str | None,
    dry_run: bool,
    style: str,
    reading: Mapping[str, str],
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
        found = inputs.gather(paths, label(db.kind), failures.add)
        if paths and not found:
            raise InvalidValueError(
                f"Found no samples for a database of {label(db.kind)} in {', '.join(paths)}."
            )
        for path in found:
            inputs.check(path, label(db.kind), location.path)
        reading = {**reading, "reliability": reliability} if reliability else reading
        with Progress("Indexing") as progress:
            samples = _samples(db, location, found, reading) if found else None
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
    for name in (
        field.name for field in dataclasses.fields(kind) if field.repr and field.name in kind._settings()
    ):
        value = getattr(kind, name)
        flat |= vars(value) if dataclasses.is_dataclass(value) else {name: value}
    return flat


def _samples(
    db: AnyDatabase, location: Location, paths: Sequence[str], reading: Mapping[str, str]
) -> Iterator[Any]:
    from fpdb.ingest import lists

    kind = db.kind
    if label(kind) != "bits":
        return _clips(paths, label(kind), location, reading)
    samples = []
    for path in paths:
        for batch in lists.read(path, kind, lists.Reading(**reading), queries=True):
            scores = [None] * len(batch.names) if batch.reliability is None else batch.reliability
            for text, value, score in zip(batch.names, batch.values, scores, strict=True):
                if (name := text if text in db else inputs.find_name(str(text), db)) is None:
                    raise InvalidValueError(
                        f"{lists.title(path)}: no stored item is named {text!r}. "
                        "Name each sample for the item that it came from; an array takes --names."
                    )
                samples.append((name, value, score))
    return iter(samples)


def _clips(paths: Sequence[str], kind: str, location: Location, reading: Mapping[str, str]) -> Iterator[Any]:
    with Progress("Measuring") as progress:
        for done, path in enumerate(paths):
            progress(done, len(paths))
            yield inputs.value_of(path, kind, location.path, reading)
