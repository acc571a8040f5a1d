"""A kind of your own: Charikar's SimHash of text, indexed by bands as in Manku, Jain and Das Sarma (2007).

Import `SimHash` and pass it to `fpdb.create`, or run this file as the fpdb command with the kind added:

    python examples/simhash.py add notes.fpdb ~/Notes --kind simhash --words 2
    python examples/simhash.py duplicates notes.fpdb
"""

import hashlib
import re
import sys
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

import fpdb
import fpdb.cli

BYTES = 16


@dataclass(frozen=True)
class SimHash(fpdb.CustomKind):
    """A value is a text, or the `Path` of a text file."""

    label = "simhash"
    suffixes = (".txt", ".md")
    min_score = 0.8  # Unrelated texts score 0.5, with a standard deviation of 0.044.

    words: int = field(default=2, metadata={"help": "the words in a shingle"})

    def extract(self, value: str | Path) -> bytes:
        text = value.read_text("utf-8") if isinstance(value, Path) else value
        words = re.findall(r"\w+", text.casefold())
        starts = range(max(len(words) - self.words + 1, 1))
        shingles = (" ".join(words[start : start + self.words]).encode() for start in starts)
        digests = b"".join(hashlib.blake2b(shingle, digest_size=BYTES).digest() for shingle in shingles)
        bits = np.unpackbits(np.frombuffer(digests, np.uint8).reshape(-1, BYTES), axis=1)
        return np.packbits(bits.mean(axis=0) > 0.5).tobytes()  # each bit goes by the majority

    def keys(self, fingerprint: bytes) -> list[bytes]:
        """Each byte with its place. Fingerprints that differ in under 16 bits share at least one."""
        return [bytes([place, byte]) for place, byte in enumerate(fingerprint)]

    def score(self, query: bytes, stored: bytes) -> float:
        differing = (int.from_bytes(query) ^ int.from_bytes(stored)).bit_count()
        return 1 - differing / (8 * BYTES)


if __name__ == "__main__":
    sys.exit(fpdb.cli.main())
