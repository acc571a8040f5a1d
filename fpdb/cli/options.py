"""Arguments and options that several commands share."""

import functools
import json
import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import click

from fpdb.arguments import MAX_THREADS, thread_count
from fpdb.cli.console import Failures
from fpdb.cli.databases import Location
from fpdb.cli.where import where_option

Command = Callable[..., Any]
Decorator = Callable[[Command], Command]

pass_failures = click.make_pass_decorator(Failures, ensure=True)


class Number(click.ParamType):  # type: ignore[type-arg]  # it is generic only from click 8.4
    """A number within bounds. A whole one may be written 1e6, and a share 5%."""

    def __init__(self, least: float, most: float, *, whole: bool = False) -> None:
        self.name = "N" if whole else "X"
        self.least, self.most, self.whole = least, most, whole

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        text = str(value).strip()
        try:
            number = float(text[:-1]) / 100 if text.endswith("%") and not self.whole else float(text)
        except ValueError:
            number = float("nan")
        if not self.least <= number <= self.most or (self.whole and not number.is_integer()):
            what = "a whole number" if self.whole else "a number"
            self.fail(f"{text!r} is not {what} from {self.least:,} to {self.most:,}.", param, ctx)
        return int(number) if self.whole else number


def whole(least: int, most: int = 10**15) -> Number:
    return Number(least, most, whole=True)


SHARE = Number(0, 1)
PATH = click.Path(readable=False)
"""It need not exist. The type gives it shell completion, and on Windows the expansion of ~ and wildcards."""


def together(*decorators: Decorator) -> Decorator:
    return lambda command: functools.reduce(lambda inner, outer: outer(inner), reversed(decorators), command)


def database(command: Command) -> Command:
    """The argument DB, which with --ray becomes the parameter `location`."""

    @click.argument("db", type=PATH)
    @click.option("--ray", metavar="ADDRESS", help="The Ray cluster that serves DB, if it is sharded.")
    @functools.wraps(command)
    def located(db: str, ray: str | None, **parameters: Any) -> Any:
        return command(location=Location(db, ray), **parameters)

    return located


def style(command: Command) -> Command:
    """--json and --csv, which become the parameter `style`."""

    @click.option("--json", "as_json", is_flag=True, help="Print JSON Lines.")
    @click.option("--csv", "as_csv", is_flag=True, help="Print CSV.")
    @functools.wraps(command)
    def styled(as_json: bool, as_csv: bool, **parameters: Any) -> Any:
        if as_json and as_csv:
            raise click.UsageError("Choose one of --json and --csv.")
        return command(style="json" if as_json else "csv" if as_csv else "table", **parameters)

    return styled


def group(parameter: str, prefix: str = "", /, **options: Decorator) -> Decorator:
    """Options, by their names, of which the command gets those that were given as one dict."""

    def decorate(command: Command) -> Command:
        @together(*options.values())
        @functools.wraps(command)
        def grouped(**parameters: Any) -> Any:
            values = {name: parameters.pop(prefix + name) for name in options}
            given = {name: value for name, value in values.items() if value is not None}
            return command(**{parameter: given}, **parameters)

        return grouped

    return decorate


def _pairs(ctx: click.Context, param: click.Parameter, texts: Iterable[str]) -> Mapping[str, Any]:
    pairs = {}
    for text in texts:
        key, equals, value = text.partition("=")
        if not equals or key in ("", ":"):
            raise click.BadParameter(f"{text!r} is not KEY=TEXT or KEY:=JSON.")
        try:
            pairs[key.removesuffix(":")] = json.loads(value) if key.endswith(":") else value
        except (ValueError, RecursionError):
            raise click.BadParameter(
                f"{value[:40]!r} is not JSON. For text, write = without the colon."
            ) from None
    return pairs


def pairs(name: str, parameter: str, help: str) -> Decorator:
    return click.option(name, parameter, metavar="KEY=TEXT", multiple=True, callback=_pairs, help=help)


paths = click.argument("paths", metavar="PATH...", nargs=-1, required=True, type=PATH)
shards = click.option("--shards", type=whole(1, 65_536), help="Create DB as this many shards, served by Ray.")
jobs = click.option(
    "-j", "--jobs", type=whole(1, MAX_THREADS), default=thread_count, help="Cores to use. [default: all]"
)
where = where_option


def path_option(name: str, metavar: str, help: str, *, multiple: bool = False) -> Decorator:
    return click.option(name, type=PATH, metavar=metavar, multiple=multiple, help=help)


def destination(path: str | None, suffixes: tuple[str, ...]) -> str | None:
    """A file to write at the end of long work. Its suffix keeps a slip from overwriting an input."""
    if path is not None:
        path = os.path.expanduser(path)
        if not path.lower().endswith(suffixes):
            raise click.BadParameter(f"{path!r} must end in {' or '.join(suffixes)}.")
        if os.path.isdir(path) or not os.access(os.path.dirname(path) or ".", os.W_OK):
            raise click.BadParameter(f"{path!r} cannot be written. Check its folder.")
    return path
