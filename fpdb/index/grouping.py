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


def entropy(values: NDArray[Any]) -> float:
    """Of the observed frequencies, in bits (H)."""
    shares = np.unique_counts(values).counts / len(values)
    return float(-shares @ np.log2(shares))


def mutual_information(signatures: NDArray[Any]) -> Bits:
    """Between each two columns, in bits (I). The diagonal holds the columns' entropies."""
    columns = [np.unique_inverse(column).inverse_indices for column in signatures.T]
    entropies = [entropy(column) for column in columns]
    information = np.diag(entropies)
    for first, column in enumerate(columns):
        for second in range(first):
            joint = entropy(column * len(column) + columns[second])
            shared = entropies[first] + entropies[second] - joint
            information[first, second] = information[second, first] = shared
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
