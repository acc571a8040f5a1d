"""The option --where: conditions as they are typed, turned into a filter of the library.

The store's filters are imported only when there is a condition, to keep start-up short.
"""

import json
import re
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import click

from fpdb.cli.console import warn
from fpdb.errors import Error, InvalidValueError
from fpdb.wording import shell_word

if TYPE_CHECKING:
    from fpdb.protocols import AnyDatabase

# The first = belongs to the operator, so the key of KEY=TEXT may hold < and >, and its text anything.
_WITH_EQUALS = re.compile(r"([^=]*?)([:!<>]?=)(.*)", re.DOTALL)
_WITHOUT_EQUALS = re.compile(r"([^<>]*)([<>])(.*)", re.DOTALL)
_JSON_OBJECT = re.compile(r'\s*\{\s*"')
_ALMOST_NUMBER = re.compile(r"[+-]?[0-9][0-9.,_ ]*[a-zA-Z%]*")  # as in 1,000 or 10MB


def condition(text: str) -> dict[str, Any]:
    """The filter for one --where."""
    from fpdb.store.filters import COMPARISONS, Numeric, number_in

    if _JSON_OBJECT.match(text):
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
    if not value or value[0] == "=" or (sign != "!=" and re.search("[<>=]", key + value)):
        raise click.BadParameter(
            f"{text!r} must have one of =, !=, <, <=, > and >=, and a value. For a range, give --where twice."
        )
    if sign == "!=":
        if value in ("true", "false", "null"):
            return {key: {"$nin": [value, json.loads(value)]}}
        return {key: {"$ne": value if number is None else Numeric(number)}}
    operator = next(name for name in COMPARISONS if COMPARISONS[name] == sign)
    comparison = {key: {operator: value if number is None else number}}
    if number is None and _ALMOST_NUMBER.fullmatch(value):
        raise click.BadParameter(
            f"{value!r} is not a plain number, such as 1000 or 9.5. "
            f"To compare it as text, write {shell_word(json.dumps(comparison))}."
        )
    return comparison


def check_where(db: "AnyDatabase", where: Mapping[str, Any], removing: bool = False) -> None:
    """Warn of the conditions that, given what the database holds, may not do what was meant."""
    if not where:
        return
    from fpdb.store.filters import Numeric, number_in

    def some(key: str, operators: Mapping[str, Any]) -> bool:
        return any(db.items(where={key: operators}))

    for key, operators in (entry for each in where.get("$and", ()) for entry in each.items()):
        if key.startswith("$") or not isinstance(operators, dict) or "$exists" in operators:
            continue
        text = operators.get("$eq")
        number = number_in(text) if isinstance(text, str) else None
        if len(db) and not some(key, {"$exists": True}):
            if removing and operators.keys() & {"$ne", "$nin"}:
                raise InvalidValueError(
                    f"No item has the key {key!r}, so all would fit its condition. Check how it is spelled."
                )
            warn(f"No item has the key {key!r}.")
        elif number is not None and some(key, {"$eq": Numeric(number), "$ne": text}):
            warn(
                f"{key}={text} matches only that text, and some items have the number in another form. "
                f"For all forms, give --where {shell_word(f'{key}>={text}')} "
                f"--where {shell_word(f'{key}<={text}')}."
            )


def _json(text: str, advice: str) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        raise click.BadParameter(f"{text[:40]!r} is not JSON. {advice}") from None


def _all_of(ctx: click.Context, param: click.Parameter, texts: Iterable[str]) -> dict[str, Any]:
    if not (conditions := list(map(condition, texts))):
        return {}
    from fpdb.store.filters import parse

    where = {"$and": conditions}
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
