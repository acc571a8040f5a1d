"""The flags that the kinds declare. A command offers them all, and checks them once it knows its kind."""

from __future__ import annotations

import contextlib
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import click

from fpdb import kinds
from fpdb.cli import options
from fpdb.errors import InvalidTypeError, InvalidValueError
from fpdb.kinds.declaration import Declaration, Operation, Option, flag, refuse_others

if TYPE_CHECKING:
    from fpdb.kinds.base import Kind

_LARGEST = 10**15  # below which a float holds every whole number


def flags(operation: Operation, parameter: str) -> options.Decorator:
    """The command gets the flags that were given as one dict, in `parameter`."""
    by_name: dict[str, list[tuple[str, Option]]] = defaultdict(list)
    for declaration in kinds.declarations():
        for option in declaration.options_of(operation).values():
            if option.in_command and option.type is not object:
                by_name[option.name].append((declaration.label, option))
    return options.group(
        parameter, "kind_", **{name: _flag(name, owners) for name, owners in by_name.items()}
    )


def _flag(name: str, owners: list[tuple[str, Option]]) -> options.Decorator:
    """One flag for the options of that name. It takes any value that one of them would."""
    labels_by_text: dict[str, list[str]] = defaultdict(list)
    for label, option in owners:
        default = (
            {True: "yes", False: "no"}[option.default] if type(option.default) is bool else option.default
        )
        text = option.help + (f", one of {', '.join(option.choices)}" if option.choices else "")
        text += "." if default is None else f" (default: {default})."
        labels_by_text[text].append(label + "".join(f"/{method}" for method in option.methods))
    help = " ".join(f"{', '.join(labels).capitalize()}: {text}" for text, labels in labels_by_text.items())
    types = {option.type for _, option in owners}
    if types == {bool}:
        return click.option(f"{flag(name)}/{flag('no_' + name)}", f"kind_{name}", default=None, help=help)
    if not types <= {int, float}:
        return click.option(flag(name), f"kind_{name}", metavar="NAME", help=help)
    least = min(option.least for _, option in owners)
    most = max(_LARGEST if option.most is None else option.most for _, option in owners)
    return click.option(
        flag(name), f"kind_{name}", type=options.Number(least, most, whole=types == {int}), help=help
    )


@contextlib.contextmanager
def _as_usage() -> Iterator[None]:
    try:
        yield
    except (InvalidTypeError, InvalidValueError) as error:
        raise click.UsageError(str(error)) from None


def _checked(
    declaration: Declaration, operation: Operation, method: Any, given: Mapping[str, Any]
) -> dict[str, Any]:
    declared = declaration.options_of(operation, method)
    refuse_others(given, declared, f"a database of {declaration.label}")
    whole = {name for name, value in given.items() if declared[name].type is int and not value % 1}
    return {
        name: declared[name].checked(int(value) if name in whole else value) for name, value in given.items()
    }


def checked(kind: Kind, operation: Operation, given: Mapping[str, Any]) -> dict[str, Any]:
    """The given flags as options of this kind's operation."""
    with _as_usage():
        return _checked(kind._declaration, operation, getattr(kind, "method", None), given)


def new_kind(label: str, given: Mapping[str, Any]) -> Kind:
    """A kind with these settings, and defaults for the rest."""
    with _as_usage():
        settings = _checked(kinds.declaration_of(label), "settings", given.get("method"), given)
        return kinds.class_of(label)._from_flags(settings)


def changed(kind: Kind, given: Mapping[str, Any]) -> Kind:
    """The kind with these settings, and its own for the rest."""
    settings = checked(kind, "settings", given)
    for name, setting in kind._declaration.options_of("settings").items():
        if setting.permanent and name in settings and settings[name] != (present := getattr(kind, name)):
            raise click.UsageError(
                f"{flag(name)} is {present} here, and cannot change. Use another database."
            )
    with _as_usage():
        return kind._from_flags(settings, kind)
