"""The options that say which files to read and how, for the commands that read files."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import click

from fpdb.cli import options
from fpdb.cli.console import Failures, Printer
from fpdb.errors import InvalidValueError
from fpdb.ingest.options import SPELLINGS, ReadOptions, checked_encoding


def _encoding(ctx: click.Context, param: click.Parameter, name: str | None) -> str | None:
    try:
        return name and checked_encoding(name)
    except InvalidValueError as error:
        raise click.BadParameter(str(error)) from None


def _raw(ctx: click.Context, param: click.Parameter, text: str | None) -> str | None:
    if text is not None:
        from fpdb.media.sources import raw_format

        try:
            raw_format(text)
        except InvalidValueError as error:
            raise click.BadParameter(str(error)) from None
    return text


def _patterns(name: str, help: str) -> options.Decorator:
    return click.option(name, metavar="GLOB", multiple=True, help=f"{help} Repeatable.")


_ROW_FLAGS = {
    "name_column": click.option("--name-column", metavar="COLUMN", help="Lists: the column of names."),
    "value_column": click.option(
        "--value-column", metavar="COLUMN", help="Lists: the column of hashes or text."
    ),
    "spelling": click.option(
        "--spelling", type=click.Choice(SPELLINGS), help="Lists: how hashes are written."
    ),
    "lines": click.option("--lines", is_flag=True, help="Text: take each line for a text of its own."),
    "encoding": click.option(
        "--encoding",
        metavar="NAME",
        callback=_encoding,
        help="Lists and text: their code page, if not Unicode.",
    ),
}
corpus_flags = options.group("reading", **_ROW_FLAGS)  # A workbook or an array cannot be a corpus.
_list_flags = options.group(
    "reading",
    **_ROW_FLAGS,
    sheet=click.option("--sheet", metavar="NAME", help="Workbooks: the sheet to read."),
    names=options.path_option("--names", "FILE", "Arrays: a name for each row, one a line."),
)

sound_flags = options.group(
    "sound",
    audio_track=click.option(
        "--audio-track", metavar="N", type=options.whole(1), help="Video: the audio track to read, from 1."
    ),
    raw=click.option(
        "--raw", metavar="FORMAT", callback=_raw, help="Sound without a header: its format, as s16le:44100:2."
    ),
)


def flags(command: options.Command) -> options.Command:
    """These options and the parameters `paths` and `reliability` become the parameter `inputs`."""

    @_patterns("--include", "Only files or folders that match.")
    @_patterns("--exclude", "Leave out files or folders that match.")
    @_list_flags
    @sound_flags
    @functools.wraps(command)
    def reading_inputs(
        paths: Sequence[str],
        include: Sequence[str],
        exclude: Sequence[str],
        reading: Any,
        sound: Any,
        **parameters: Any,
    ) -> Any:
        from fpdb.ingest.inputs import Inputs

        chosen = ReadOptions(
            **reading, **sound, reliability=parameters.pop("reliability", None), as_flags=True
        )
        with (
            Printer(click.get_current_context().ensure_object(Failures)) as printer,
            Inputs(paths, chosen, printer, include, exclude) as inputs,
        ):
            return command(inputs=inputs, **parameters)

    return reading_inputs
