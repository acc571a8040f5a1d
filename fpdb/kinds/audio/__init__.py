"""Recordings, found from short and damaged clips. `kind` is the way in."""

from fpdb.kinds.audio.kind import Audio

__all__ = ["Audio"]
