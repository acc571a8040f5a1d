"""Where pickles of release 1 look for the indexes of `Bits`."""

from fpdb.kinds.bits.indexes import FingerprintHash, KeyPlan, SampleHash, WeakBits

__all__ = ["FingerprintHash", "KeyPlan", "SampleHash", "WeakBits"]
