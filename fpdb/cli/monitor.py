"""`fpdb monitor`."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import click

from fpdb.cli import declared, options, plots, reading
from fpdb.cli.console import Failures, Printer, count, describe, say
from fpdb.cli.databases import Location, label
from fpdb.cli.output import Output, fields
from fpdb.cli.where import check_where
from fpdb.errors import Error
from fpdb.ingest.inputs import Inputs, value_of
from fpdb.ingest.options import ReadOptions
from fpdb.ingest.sources import STDIN, Source

if TYPE_CHECKING:
    from fpdb.results import Occurrence


@click.command("monitor", short_help="Report every occurrence in a long recording or a stream.")
@options.database
@options.paths
@options.where
@declared.flags("monitor", "matching")
@reading.sound_flags
@plots.option("Draw the timeline")
@options.style
@options.pass_failures
def monitor_command(
    failures: Failures,
    /,
    location: Location,
    paths: Sequence[str],
    where: Mapping[str, Any],
    matching: Mapping[str, Any],
    sound: Mapping[str, Any],
    plot: str | None,
    style: str,
) -> None:
    """Report each time that a track in DB plays in a recording, soon after it ends.

    With - for PATH, it listens to standard input for as long as that lasts.

    \b
    Examples:
      fpdb monitor ads.fpdb monday.mp3 --plot monday.png
      arecord -f cd | fpdb monitor ads.fpdb - --json
      parec | fpdb monitor ads.fpdb - --raw s16le:44100:2
    """
    with location.read() as db, contextlib.ExitStack() as on_exit:
        check_where(db, where)
        kind = label(db.kind)
        if "monitor" not in db.kind._declaration.options:
            raise click.UsageError(f"{location.path} holds {kind}, which cannot be monitored.")
        matching = declared.checked(db.kind, "monitor", matching)
        how = ReadOptions(**sound, as_flags=True)
        recordings = [
            each.path for each in Inputs(paths, how, Printer(failures)).select(db.kind._declaration)
        ]
        timeline: list[Occurrence] = []
        if plot:
            if len(recordings) != 1:
                raise click.UsageError("--plot draws one recording. Give one file.")
            # It is drawn after Ctrl-C too, since that is how a stream ends.
            on_exit.callback(plots.draw_timeline, plot, recordings[0], timeline)
        columns = ["start", "end", "offset", "score", "speed", "coverage", "name"]
        if style == "csv":  # Programs may count columns, so later ones come last.
            columns = ["query", *columns[:5], "name", "metadata", "coverage", "pitch"]
        elif len(recordings) > 1:
            columns = ["query", *columns]
        output = on_exit.enter_context(Output(style, columns, live=True))
        for path in recordings:
            found = 0
            try:
                source = value_of(Source(path), db.kind._declaration, how)
                for occurrence in db.monitor(source, where=where or None, **matching):
                    output.write({"query": path, **fields(occurrence)})
                    found += 1
                    if plot:
                        timeline.append(occurrence)
            except Error as error:
                failures.add(describe(error, "" if path == STDIN else path))
            else:
                say(f"{count(found, 'occurrence')} in {'standard input' if path == STDIN else path}.")
