"""Recordings on the MinHash index, which `Audio(method="waveprint")` selects. `kind` is the way in."""

from fpdb.kinds.waveprint.kind import Waveprint

__all__ = ["Waveprint"]
