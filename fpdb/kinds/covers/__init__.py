"""Covers: the same composition, played by others."""

from fpdb.kinds.covers.kind import Covers

__all__ = ["Covers"]
