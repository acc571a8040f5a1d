"""Where pickles of release 1 look for `Audio("waveprint")`."""

from fpdb.kinds.audio.kind import Audio as Waveprint

__all__ = ["Waveprint"]
