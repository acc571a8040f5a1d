"""The options that give a database its settings, for `add` and `reindex`."""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import click

import fpdb
from fpdb.cli import options
from fpdb.cli.databases import label
from fpdb.cli.options import flag, refuse_others, whole

if TYPE_CHECKING:
    from fpdb.kinds.base import Kind

INDEXES = {"fingerprint-hash": "FingerprintHash", "sample-hash": "SampleHash", "weak-bits": "WeakBits"}

flags = options.group(
    "chosen",
    method=click.option(
        "--method", metavar="NAME", help="Audio: subprints (default) or waveprint. Covers: sections or paper."
    ),
    threshold=click.option(
        "--threshold",
        type=options.Number(0, 65_536),
        help="Sets: the least similarity to find. Weak bits: the greatest distance.",
    ),
    keep_tokens=click.option(
        "--keep-tokens/--no-keep-tokens",
        default=None,
        help="Sets: verify exactly, or save space and estimate.",
    ),
    bits=click.option("--bits", type=whole(8, 65_536), help="Bits: their number. [default: as in the list]"),
    index=click.option(
        "--index", type=click.Choice(list(INDEXES)), help="Bits: the index. [default: a fitting one]"
    ),
    key_bits=click.option("--key-bits", type=whole(1, 64), help="Bits: the length of a key."),
    tables=click.option("--tables", type=whole(1), help="Sample hash: the number of tables."),
    seed=click.option("--seed", type=whole(0), help="Sample hash: picks the bits."),
    active_bits=click.option("--active-bits", type=whole(1), help="Weak bits: the bits compared."),
    weak_bits=click.option("--weak-bits", type=whole(0, 64), help="Weak bits: key bits probed both ways."),
)


def new_kind(kind_label: str, given: Mapping[str, Any]) -> Kind:
    """A kind with these settings, and defaults for the rest."""
    given = dict(given)
    if kind_label == "bits":
        bits = given.pop("bits")
        given = {"bits": bits, "index": _index(given, None) if given else None}
    kind: Kind = _build(getattr(fpdb, kind_label.title()), given, None, f"a database of {kind_label}")
    return kind


def changed(kind: Kind, given: Mapping[str, Any]) -> Kind:
    """The kind with these settings, and its own for the rest."""
    if not given:
        return kind
    for name in ("method", "bits"):
        if name in given and (present := getattr(kind, name, given[name])) != given[name]:
            raise click.UsageError(
                f"{flag(name)} is {present} here, and cannot change. Use another database."
            )
    if label(kind) == "bits":
        assert isinstance(kind, fpdb.Bits)
        of_index = {name: value for name, value in given.items() if name != "bits"}
        given = {"bits": given.get("bits", kind.bits), "index": _index(of_index, kind.index)}
    result: Kind = _build(type(kind), given, kind, f"a database of {label(kind)}")
    return result


def shown(settings: Any) -> dict[str, Any]:
    """The settings of a kind or an index, but for what it has sampled or learnt."""
    values = {
        field.name: getattr(settings, field.name) for field in dataclasses.fields(settings) if field.repr
    }
    flat: dict[str, Any] = {}
    for name, value in values.items():
        flat |= shown(value) if dataclasses.is_dataclass(value) else {name: value}
    return {name: value for name, value in flat.items() if not isinstance(value, bytes | tuple)}


def _index(given: dict[str, Any], current: Any) -> Any:
    if "index" in given:
        index_type = getattr(fpdb, INDEXES[given.pop("index")])
    else:
        index_type = fpdb.FingerprintHash if current is None else type(current)
    if float(given.get("threshold", 0.5)).is_integer():
        given["threshold"] = int(given["threshold"])
    name = next(name for name, class_name in INDEXES.items() if class_name == index_type.__name__)
    return _build(index_type, given, current if isinstance(current, index_type) else None, f"--index {name}")


def _build(settings_type: Any, given: Mapping[str, Any], current: Any, subject: str) -> Any:
    parameters = dict(list(inspect.signature(settings_type.__init__).parameters.items())[1:])
    refuse_others(given, parameters, subject)
    if current is not None and all(getattr(current, name) == value for name, value in given.items()):
        return current
    # What a database has sampled or learnt follows from its other settings, so it is not carried over.
    kept = [field.name for field in dataclasses.fields(current) if field.repr] if current else []
    values = {name: getattr(current, name) for name in kept if name in parameters} | dict(given)
    needed = [name for name, parameter in parameters.items() if parameter.default is parameter.empty]
    if missing := ", ".join(flag(name) for name in needed if name not in values):
        raise click.UsageError(f"{subject} also needs {missing}. `fpdb plan --weak-bits` suggests values.")
    try:
        return settings_type(**values)
    except fpdb.Error as error:
        raise click.UsageError(str(error)) from None
