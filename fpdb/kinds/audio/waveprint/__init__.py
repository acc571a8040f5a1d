"""Recordings on the MinHash index, which `Audio(method="waveprint")` selects. `kind` is the way in."""

from fpdb.kinds.audio.waveprint.kind import Waveprint

__all__ = ["Waveprint"]
