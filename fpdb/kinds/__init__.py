"""The kinds of item that a database can hold. Each is one package, and `base.py` is their contract.

A header stores a kind's label, the version of its fingerprints and its settings. Another label or version,
or a setting that the class does not know, is refused. Keys are derived from stored fingerprints in exact
arithmetic, so that every machine finds the same ones. Format 2 adds these to what release 1 stored:

audio    words from the treble bands (audio/subprints.py), and a marked profile (audio/fingerprints.py)
images   a marked detail block (images/fingerprints.py), and the setting `feature_bits` for its table
sets     the setting `shingle_words` or `shingle_characters`; without either, texts are cut as in release 1
custom   kinds under labels and versions of their own (custom.py)
"""

from __future__ import annotations

import importlib
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from fpdb.errors import DamagedError

if TYPE_CHECKING:
    from fpdb.kinds.base import Kind
    from fpdb.kinds.declaration import Declaration

BUILT_IN = ("audio", "covers", "images", "bits", "sets")

defined_by_users: dict[str, type[Kind]] = {}
"""By label. A subclass of `CustomKind` enters itself here."""


def labels() -> list[str]:
    return [*BUILT_IN, *defined_by_users]


def declaration_of(label: str) -> Declaration:
    if label in defined_by_users:
        return defined_by_users[label]._declaration
    declaration: Declaration = importlib.import_module(f"fpdb.kinds.{label}").DECLARATION
    return declaration


def declarations() -> list[Declaration]:
    return [declaration_of(label) for label in labels()]


def class_of(label: str) -> type[Kind]:
    if label in defined_by_users:
        return defined_by_users[label]
    module, name = declaration_of(label).implementation.split(":")
    kind: type[Kind] = getattr(importlib.import_module(module), name)
    return kind


def lazy_class(declaration: Declaration) -> Callable[[str], type[Kind]]:
    """A package's `__getattr__`, for pickles of release 1, which name the package and not its module."""

    def attribute(name: str) -> type[Kind]:
        if not declaration.implementation.endswith(f":{name}"):
            raise AttributeError(name)
        return class_of(declaration.label)

    return attribute


def from_header(header: dict[str, Any]) -> Kind:
    """The kind that the header of a database or of an export describes."""
    import msgpack

    try:
        kind = _described(header)
        msgpack.packb(kind._header())
        kind._layout  # noqa: B018
    except DamagedError:
        raise
    except Exception as error:  # the settings may be anything, and each kind reads its own
        raise DamagedError(f"Its settings are unsound: {str(error).rstrip('.')[:200]}.") from None
    return kind


def _described(header: dict[str, Any]) -> Kind:
    from fpdb.store.scheme import UnknownKindError

    label = header["kind"]
    if label not in labels():
        raise UnknownKindError(
            f"It holds {label!r}, which this program does not know. If that is a custom kind, use the "
            "program that defines its class. Upgrade fpdb if it is not."
        )
    if header["extractor"] != (version := declaration_of(label).fingerprint_version):
        way_out = "Upgrade fpdb" if label in BUILT_IN else "Use the class that made them, or a new database"
        raise UnknownKindError(
            f"Its fingerprints are of version {header['extractor']!r}, and this program extracts version "
            f"{version}. {way_out}."
        )
    return class_of(label)._from_settings(header["settings"])
