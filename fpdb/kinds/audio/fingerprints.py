"""The stored bytes of a recording: a 32-bit word for each frame, and for some sounds a profile after them.

A profile describes a sound as a whole (see profiles.py). It has a fixed size and is followed by a mark, which
stands for its version: another layout needs another mark. A fingerprint without the mark is words alone, as
every fingerprint of release 1 is. All numbers are little-endian.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fpdb.kinds.audio.subprints import Words
from fpdb.store import Rows, View
from fpdb.store.rows import Numbers

PARTS = {"spectrum": 160, "envelope": 82, "cells": 16 * 12}
PROFILE = np.dtype(
    [
        *((part, np.uint8, count) for part, count in PARTS.items()),
        ("centroid", "<u2"),  # in milliseconds
        ("scales", "<f2", 2),  # the logarithms of the spread in time, and of the length if it is over 30 s
    ]
)
BLANK = bytes(PROFILE.itemsize)
"""Stands for the profile of silence or a steady tone, so that adding it again can be seen to be useless."""
_MARK = b"\x00profile"  # A word is as good as random, so two of them spell this once in 2^64 recordings.
TRAILER_BYTES = PROFILE.itemsize + len(_MARK)


def joined(words: Words, profile: bytes | None) -> bytes:
    return words.tobytes() + (profile + _MARK if profile else b"")


def profile_of(fingerprint: bytes) -> bytes | None:
    has_profile = len(fingerprint) >= TRAILER_BYTES and fingerprint.endswith(_MARK)
    return fingerprint[-TRAILER_BYTES : -len(_MARK)] if has_profile else None


def words_of(fingerprint: bytes) -> Words:
    """A word for each frame. A word of 0 stands for a frame that tells nothing, such as a silent one."""
    size = len(fingerprint) - (TRAILER_BYTES if profile_of(fingerprint) else 0)
    return np.frombuffer(fingerprint, np.uint32, size // 4)


def frame_counts(view: View, items: ArrayLike) -> Numbers:
    """How many words each stored item has."""
    sizes = view.sizes(items)
    return _frame_counts(sizes, view.windows(items, sizes - len(_MARK), len(_MARK)))


def frame_counts_of(fingerprints: Rows) -> Numbers:
    """How many words each fingerprint of a batch has."""
    if len(fingerprints.data) < TRAILER_BYTES:
        return fingerprints.sizes // 4
    ends = fingerprints.data[fingerprints.offsets[1:, None] + np.arange(-len(_MARK), 0)]
    return _frame_counts(fingerprints.sizes, ends)


def _frame_counts(sizes: Numbers, ends: NDArray[np.uint8]) -> Numbers:
    marked = (sizes >= TRAILER_BYTES) & (ends == np.frombuffer(_MARK, np.uint8)).all(axis=1)
    counts: Numbers = (sizes - TRAILER_BYTES * marked) // 4
    return counts


def stored_words(view: View, items: ArrayLike, firsts: ArrayLike, count: int) -> Words:
    """A row of `count` words for each item, from its frame in `firsts` on, with zeros outside the item."""
    firsts = np.ravel(firsts)
    words = view.windows(items, 4 * firsts, 4 * count).view(np.uint32)
    if (4 * (firsts + count) > view.sizes(items) - TRAILER_BYTES).any():
        words[firsts[:, None] + np.arange(count) >= frame_counts(view, items)[:, None]] = 0
    return words
