"""The kinds of item that a database can hold."""

import pkgutil
from typing import Any

import msgpack

from fpdb.errors import DamagedError
from fpdb.kinds.base import Kind

# A kind is imported when a database holds it.
_KINDS = {
    "audio": "fpdb.kinds.audio:Audio",
    "bits": "fpdb.kinds.bits:Bits",
    "covers": "fpdb.kinds.covers:Covers",
    "images": "fpdb.kinds.images:Images",
    "sets": "fpdb.kinds.sets:Sets",
}


def from_header(header: dict[str, Any]) -> Kind:
    """The kind that the header of a database or of an export describes."""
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
    if header["kind"] not in _KINDS:
        raise DamagedError(f"It holds {header['kind']!r}, which this fpdb does not know. Upgrade fpdb.")
    kind: type[Kind] = pkgutil.resolve_name(_KINDS[header["kind"]])
    stored = kind._from_settings(header["settings"])
    if header["extractor"] != stored._fingerprint_version:
        raise DamagedError(
            f"Its fingerprints are of version {header['extractor']!r}, and this fpdb extracts version "
            f"{stored._fingerprint_version}. Upgrade fpdb."
        )
    return stored
