"""The option --where: conditions as they are typed, turned into a filter of the library."""

import json
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import click

from fpdb.cli.console import warn
from fpdb.errors import Error, InvalidTypeError
from fpdb.store.filters import COMPARISONS, Numeric, number_in, parse

if TYPE_CHECKING:
    from fpdb.protocols import AnyDatabase

_OPERATORS = {sign: operator for operator, sign in COMPARISONS.items()}

# The first = belongs to the operator, so the key of KEY=TEXT may hold < and >, and its text anything.
_WITH_EQUALS = re.compile(r"([^=]*?)([:!<>]?=)(.*)", re.DOTALL)
_WITHOUT_EQUALS = re.compile(r"([^<>]*)([<>])(.*)", re.DOTALL)


def condition(text: str) -> dict[str, Any]:
    """The filter for one --where."""
    if text.lstrip().startswith('{"'):
        return dict(_json(text, "A filter that begins with { is written as in the library."))
    parts = _WITH_EQUALS.fullmatch(text) or _WITHOUT_EQUALS.fullmatch(text)
    if not parts or not parts[1].strip():
        raise click.BadParameter(
            f"{text!r} is not a condition such as label=demo, label!=demo, year>=2020 or year:=2020. "
            "Put quotes around one with < or >, or the shell takes them for itself."
        )
    key, sign, value = parts.groups()
    if sign == ":=":
        return {key: {"$eq": _json(value, "For text, write = without the colon.")}}
    if sign == "=":
        if value.startswith(("=", "<", ">", "~")) or key != key.strip() or key.endswith("~"):
            warn(f"--where {text!r} looks for the text {value!r} under the key {key!r}.")
        return {key: {"$eq": value}}
    key, value = key.strip(), value.strip()
    number = number_in(value)
    if sign == "!=":
        if value.startswith("="):
            raise click.BadParameter(f"{text!r} has no operator of =, !=, <, <=, > and >=.")
        if value in ("true", "false", "null"):
            return {key: {"$nin": [value, json.loads(value)]}}
        return {key: {"$ne": value if number is None else Numeric(number)}}
    if not value or re.search("[<>=]", key + value):
        raise click.BadParameter(
            f"{text!r} must have one of =, !=, <, <=, > and >=, and a value. For a range, give --where twice."
        )
    return {key: {_OPERATORS[sign]: value if number is None else number}}


def warn_of_numbers(db: "AnyDatabase", where: Mapping[str, Any]) -> None:
    """KEY=TEXT never matches a number, which is easy to overlook when the text spells one."""
    for each in where.get("$and", ()):
        match list(each.items()):
            case [(key, {"$eq": str(text)})] if (number := number_in(text)) is not None:
                with suppress(InvalidTypeError):  # the number may be too large to be stored
                    if any(db.items(where={key: {"$eq": number}})):
                        warn(f"Some items have {key!r} as a number, which only {key}:={number} matches.")


def _json(text: str, advice: str) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        raise click.BadParameter(f"{text[:40]!r} is not JSON. {advice}") from None


def _all_of(ctx: click.Context, param: click.Parameter, texts: Iterable[str]) -> dict[str, Any]:
    conditions = list(map(condition, texts))
    where = {"$and": conditions} if conditions else {}
    try:
        parse(where)
    except Error as error:
        raise click.BadParameter(str(error)) from None
    return where


where_option = click.option(
    "--where",
    metavar="CONDITION",
    multiple=True,
    callback=_all_of,
    help="Only items whose metadata fits KEY=TEXT, KEY:=JSON, or a comparison with != < <= > >=. Repeatable.",
)
