"""The list of commands, and what turns their outcome into an exit status."""

import importlib
import io
import os
import sys
import warnings
from collections.abc import Sequence

import click

from fpdb import kinds, system
from fpdb.cli import console, shell
from fpdb.errors import Error

FAILED, INTERRUPTED = 1, 130

# A command's module is imported only when it is asked for. Its function is `NAME_command`.
MODULES = {
    "add": "add",
    "search": "search",
    "monitor": "monitor",
    "duplicates": "duplicates",
    "list": "items",
    "remove": "items",
    "rename": "items",
    "move": "items",
    "metadata": "items",
    "info": "maintenance",
    "check": "maintenance",
    "compact": "maintenance",
    "backup": "maintenance",
    "merge": "maintenance",
    "export": "maintenance",
    "import": "maintenance",
    "reindex": "tune",
    "tune": "tune",
    "plan": "plan",
}


class Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(MODULES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in MODULES:
            return None
        module = importlib.import_module(f"fpdb.cli.{MODULES[cmd_name]}")
        command: click.Command = getattr(module, f"{cmd_name}_command")
        flags = [flag for parameter in command.params for flag in parameter.opts]
        if taken := [flag for flag in flags if flags.count(flag) > 1]:
            raise click.ClickException(
                f"A custom kind's setting would be {taken[0]}, which is taken. Rename it."
            )
        if system.WINDOWS:
            shell.expand_paths(command)
        return command

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        if args[0] not in MODULES and not ctx.resilient_parsing:
            import difflib

            similar = difflib.get_close_matches(args[0], MODULES, n=1)
            ctx.fail(f"No such command {args[0]!r}." + (f" Did you mean {similar[0]}?" if similar else ""))
        return super().resolve_command(ctx, args)


def _show_version(ctx: click.Context, param: click.Parameter, asked: bool) -> None:
    if asked:
        from importlib import metadata

        installed = next(iter(metadata.distributions(name="fpdb-lmdb")), None)
        print("fpdb", installed.version if installed else "(not installed)")
        ctx.exit()


@click.group(cls=Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.option(
    "--version",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_show_version,
    help="Show the version.",
)
def commands() -> None:
    """Find which stored item something is a damaged copy of: audio, pictures, hashes or sets.

    \b
    Examples:
      fpdb add music.fpdb ~/Music
      fpdb search music.fpdb noisy-clip.m4a
      fpdb search --help
    """


def run(arguments: Sequence[str] | None) -> int:
    shell.set_up_streams()
    failures = console.Failures()
    program = os.path.basename(sys.argv[0]) if kinds.defined_by_users else "fpdb"  # which lacks those kinds
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: console.warn(str(message))
        try:
            status = commands.main(
                arguments, program, standalone_mode=False, windows_expand_args=False, obj=failures
            )
            sys.stdout.flush()
        except click.ClickException as error:
            message = io.StringIO()
            error.show(message)
            sys.stderr.write(console.printable(message.getvalue(), keep="\n"))
            return error.exit_code
        except click.Abort:
            console.say("Interrupted.")
            return INTERRUPTED
        except (Error, OSError, MemoryError) as error:
            if not system.is_broken_pipe(error):
                failures.add(console.describe(error))
            _drop_unwritable_output()
            return FAILED
    return FAILED if failures.count else int(status or 0)


def _drop_unwritable_output() -> None:
    """Python would try again to write it on exit, and complain in its own words."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
