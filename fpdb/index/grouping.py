"""Permutation grouping: which MinHashes should share a key (Baluja, Covell and Ioffe, 2008).

On real data some permutations say little, and others repeat one another. Keys made of informative,
independent ones spread the items more evenly, so queries read shorter lists.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Bits = NDArray[np.float64]

PROCEDURES = {"min": np.minimum, "sum": np.add, "max": np.maximum}
"""How a permutation's mutual information with each member of a group adds up to its cost (1, 2 and 3)."""


def entropies(rows: NDArray[Any]) -> Bits:
    """Of the observed frequencies in each row, in bits (H)."""
    ordered, length = np.sort(rows), max(rows.shape[1], 1)
    new = np.ones(rows.shape, bool)
    new[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    starts = np.flatnonzero(new)
    shares = np.diff(starts, append=new.size) / length
    return np.bincount(starts // length, -shares * np.log2(shares), len(rows)).astype(np.float64)


def mutual_information(rows: NDArray[Any]) -> Bits:
    """Between each two rows, in bits (I). The diagonal holds the rows' entropies."""
    small = np.min_scalar_type(max(rows.shape[1] ** 2, 2**16))
    symbols = np.array([np.unique_inverse(row).inverse_indices for row in rows], small)
    own = entropies(symbols)
    information = np.diag(own)
    for row in range(1, len(rows)):
        joint = entropies(symbols[row] * rows.shape[1] + symbols[:row])
        information[row, :row] = information[:row, row] = own[row] + own[:row] - joint
    return information


def group(information: Bits, tables: int, key_hashes: int, procedure: str) -> NDArray[np.int64]:
    """For each table, the permutations of its key (L groups of B), chosen greedily.

    Ties go to the lowest permutation, and then to the lowest group.
    """
    seeds = np.argsort(-information.diagonal(), kind="stable")[:tables]
    groups = [[int(seed)] for seed in seeds]
    costs = information[:, seeds]
    unused = np.ones(len(information), bool)
    unused[seeds] = False
    for _ in range(tables * (key_hashes - 1)):
        allowed = np.outer(unused, [len(members) < key_hashes for members in groups])
        permutation, table = divmod(int(np.where(allowed, costs, np.inf).argmin()), tables)
        groups[table].append(permutation)
        unused[permutation] = False
        costs[:, table] = PROCEDURES[procedure](costs[:, table], information[:, permutation])
    return np.array(groups)
