"""The kinds of item that a database can hold."""

from typing import Any

import msgpack

from fpdb.errors import DamagedError
from fpdb.kinds.audio import Audio
from fpdb.kinds.base import Kind
from fpdb.kinds.bits import Bits
from fpdb.kinds.covers import Covers
from fpdb.kinds.images import Images
from fpdb.kinds.sets import Sets

_KINDS: list[type[Kind]] = [Audio, Bits, Covers, Images, Sets]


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
    kind = next((kind for kind in _KINDS if kind._label == header["kind"]), None)
    if kind is None:
        raise DamagedError(f"It holds {header['kind']!r}, which this fpdb does not know. Upgrade fpdb.")
    stored = kind._from_settings(header["settings"])
    if header["extractor"] != stored._extractor:
        raise DamagedError(
            f"Its fingerprints are of version {header['extractor']!r}, and this fpdb extracts version "
            f"{stored._extractor}. Upgrade fpdb."
        )
    return stored
