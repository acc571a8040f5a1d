"""What a POSIX shell and its terminal do for a command, and those of Windows leave to it."""

import io
import os
import sys
from typing import Any

import click

from fpdb import system


def set_up_streams() -> None:
    """Files and pipes get the same bytes on every system: UTF-8, in lines that end in a line feed."""
    system.let_ctrl_c_end_reading()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            if system.WINDOWS and not stream.isatty():
                stream.reconfigure(
                    encoding=None if "PYTHONIOENCODING" in os.environ else "utf-8", newline="\n"
                )
            stream.reconfigure(errors="backslashreplace")  # a legacy console cannot show every name


def expand_paths(command: click.Command) -> None:
    """Expand ~ in its paths, and wildcards where it takes several. Click would expand patterns too."""
    for parameter in command.params:
        if isinstance(parameter.type, click.Path) and parameter.callback is None:
            parameter.callback = _expanded


def _expanded(ctx: click.Context, parameter: click.Parameter, value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(path for text in value for path in _matches(_path(text)))
    return _path(value) if isinstance(value, str) else value


def _path(text: str) -> str:
    r"""No file's name has a quote, but "My Music\" arrives with one."""
    text = text.removesuffix('"') if text.count('"') == 1 and os.path.isdir(text[:-1]) else text
    return os.path.expanduser(text) if text[:2] in ("~", "~/", "~\\") else text


def _matches(pattern: str) -> list[str]:
    """Brackets are no wildcards on Windows. A pattern that matches nothing stands for itself."""
    drive, rest = os.path.splitdrive(pattern)
    if "*" not in rest and "?" not in rest:
        return [pattern]
    import glob

    return sorted(glob.glob(drive + rest.replace("[", "[[]"), recursive=True)) or [pattern]
