"""Raw bit fingerprints, compared by Hamming distance."""

from fpdb.kinds.bits.kind import Bits

__all__ = ["Bits"]
