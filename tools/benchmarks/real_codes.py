"""Real bit codes beside FAISS and usearch, on one thread each. make_codes.py fills FOLDER.

    nearest   the exact top 1, 10 and 100 in batches, and the top 10 one query at a time
    range     all codes within an eighth of the bits, beside FAISS's fastest exact index
    filters   the top 10 under a filter, beside FAISS with a ready bitmap
    graphs    the top 10 at recall=0.95, beside HNSW at each of its recalls
    planner   the planner beside probing alone and scanning alone
    recall    the share of real neighbours that probing finds at the greatest distance that it vouches for

Times are processor time for each query, and the best of three passes. The queries are held-out codes.
The graphs are kept in FOLDER. One of a million codes takes eight minutes to build, so without
--part graphs only the embeddings get them.
"""

import argparse
import tempfile
import time
from functools import cached_property, partial
from pathlib import Path
from unittest import mock

import faiss
import numpy as np

import fpdb
from fpdb.kinds.bits import planner

QUERIES = 1000
NO_STEPS = np.zeros(0, np.int32)  # With this reach the planner can only scan.
SETS = ("embeddings", "orb", "phash")
WITHIN = {"embeddings": 48, "orb": 31, "phash": 8}
# The (tables, key bits, flips) of IndexBinaryMultiHash that are exact within that distance by the pigeonhole
# bound. Each was the fastest of three settings; with shorter keys or more flips it was up to 20 times slower.
MULTI_HASHES = {"embeddings": (25, 15, 1), "orb": (11, 23, 2), "phash": (3, 21, 2)}


class Codes:
    def __init__(self, name, folder, scratch, items):
        codes = np.random.default_rng(1).permutation(np.load(folder / f"{name}.npy"))
        self.name, self.folder, self.scratch, self.bits = name, folder, scratch, 8 * codes.shape[1]
        self.queries, self.stored = codes[:QUERIES], codes[QUERIES:][:items]
        self.few = self.queries[: 400 if len(self.stored) < 100_000 else 96]
        """FAISS takes the same time for each query from 32 on, so a slow search gets only these."""

    def database(self, label, metadata=None):
        db = fpdb.create(self.scratch / f"{self.name}-{label}", fpdb.Bits(self.bits))
        db.add_many(range(len(self.stored)), self.stored, metadata)
        return db

    @cached_property
    def db(self):
        return self.database("plain")

    @cached_property
    def flat(self):
        index = faiss.IndexBinaryFlat(self.bits)
        index.add(self.stored)
        return index


def timed(search, queries, passes=3):
    """Milliseconds for each query, and the result."""
    times = []
    for _ in range(passes):
        result = None  # Freeing the last result is not part of this pass.
        start = time.process_time()
        result = search(queries)
        times.append(time.process_time() - start)
    return 1000 * min(times) / len(queries), result


def singly(search):
    return lambda queries: [search(query) for query in queries]


def report(label, ours, theirs, target, note=""):
    verdict = (
        "" if target is None else f" (target {target}: {'met' if theirs >= target * ours else 'MISSED'})"
    )
    print(f"  {label}: fpdb {ours:.4f} ms, peer {theirs:.4f} ms, {theirs / ours:.1f} times{verdict} {note}")


def compare_top(label, codes, db, k, target, where=None, params=None):
    options = {"k": k, "recall": 1, "threads": 1, "where": where}
    theirs, (expected, _) = timed(partial(codes.flat.search, k=k, params=params), codes.few, 2)
    ours, arrays = timed(partial(db.search_arrays, **options), codes.queries)
    assert np.array_equal(arrays["distance"].reshape(-1, k)[: len(expected)], expected)
    report(f"{label}, arrays", ours, theirs, target)
    report(f"{label}, matches", timed(partial(db.search_many, **options), codes.queries)[0], theirs, target)


def compare_singly(label, codes, db, target, where=None, params=None):
    queries = codes.few[: len(codes.few) // 3]
    theirs, expected = timed(singly(lambda query: codes.flat.search(query[None], 10, params=params)), queries)
    ours, found = timed(singly(partial(db.search, k=10, recall=1, where=where)), queries)
    assert [[match.distance for match in each] for each in found] == [
        each[0][0].tolist() for each in expected
    ]
    report(f"{label}, one at a time", ours, theirs, target)


def nearest(codes):
    for k, target in [(1, 4), (10, 4), (100, 3)]:
        compare_top(f"top {k}", codes, codes.db, k, target)
    compare_singly("top 10", codes, codes.db, 2)
    batch, _ = timed(partial(codes.db.search_arrays, k=10, threads=1), codes.queries, 1)
    lone, _ = timed(singly(partial(codes.db.search, k=10)), codes.few)
    read, _ = timed(lambda _: codes.stored.view(np.uint64).max(), [None], 5)
    megabytes = codes.stored.nbytes / 1e6
    print(
        f"  top 10: {1e6 * batch / len(codes.stored):.3f} ns a row in a batch. A lone query covers "
        f"{megabytes / lone:.0f} GB/s of codes, and numpy's max reads {megabytes / read:.0f}."
    )


def filters(codes):
    draws = np.random.default_rng(2).integers(0, 1000, len(codes.stored))
    with codes.database("filtered", [{"draw": draw} for draw in draws.tolist()]) as db:
        for limit in (1, 100, 500):
            where, bitmap = {"draw": {"$lt": limit}}, np.packbits(draws < limit, bitorder="little")
            params = faiss.SearchParameters(sel=faiss.IDSelectorBitmap(bitmap))
            first, _ = timed(singly(partial(db.search, k=10, where=where)), codes.queries[:1], 1)
            print(f"  {limit / 1000:.1%} admitted: the first search with this filter takes {first:.1f} ms")
            compare_top("  top 10", codes, db, 10, 2, where, params)
            compare_singly("  top 10", codes, db, 2, where, params)


def within(codes):
    distance = WITHIN[codes.name]
    tables, key_bits, flips = MULTI_HASHES[codes.name]
    index = faiss.IndexBinaryMultiHash(codes.bits, tables, key_bits)
    index.nflip = flips
    index.add(codes.stored)
    flat, _ = timed(partial(codes.flat.range_search, thresh=distance + 1), codes.few)
    hashed, (ends, _, expected) = timed(partial(index.range_search, thresh=distance + 1), codes.queries, 2)
    print(f"  FAISS within {distance}: flat {flat:.3f} ms, multi-hash {hashed:.3f} ms")
    options, best = {"k": None, "max_distance": distance, "recall": 1}, min(flat, hashed)
    ours, arrays = timed(partial(codes.db.search_arrays, threads=1, **options), codes.queries)
    queries = np.repeat(np.arange(QUERIES), np.diff(ends.astype(int)))
    assert set(zip(arrays["query"], arrays["name"], strict=True)) == set(zip(queries, expected, strict=True))
    report("arrays", ours, best, 5, f"{len(expected) / QUERIES:.1f} matches a query")
    report("matches", timed(partial(codes.db.search_many, threads=1, **options), codes.queries)[0], best, 5)
    report(
        "one at a time", timed(singly(partial(codes.db.search, **options)), codes.queries, 2)[0], best, None
    )


def faiss_graph(codes, links):
    path = codes.folder / f"{codes.name}-{len(codes.stored)}-{links}.faiss"
    if not path.exists():
        index = faiss.IndexBinaryHNSW(codes.bits, links)
        index.hnsw.efConstruction = 128
        index.add(codes.stored)
        faiss.write_index_binary(index, str(path))
    index = faiss.read_index_binary(str(path))

    def search(queries, effort):
        index.hnsw.efSearch = effort
        return index.search(queries, 10)[0]

    return search


def usearch_graph(codes, links):
    from usearch.index import Index

    path = codes.folder / f"{codes.name}-{len(codes.stored)}-{links}.usearch"
    index = Index(ndim=codes.bits, metric="hamming", dtype="b1", connectivity=links, expansion_add=128)
    if not path.exists():
        index.add(np.arange(len(codes.stored)), codes.stored, threads=1)
        index.save(path)
    index.load(path)

    def search(queries, effort):
        index.expansion_search = effort
        return index.search(queries, 10, threads=1).distances

    return search


def graphs(codes):
    """A returned code counts as right if it is no further away than the true tenth."""
    search = partial(codes.db.search_arrays, k=10, threads=1)
    tenth = search(codes.queries, recall=1)["distance"].reshape(-1, 10)[:, -1:]
    ours, arrays = timed(partial(search, recall=0.95), codes.queries)
    print(f"  fpdb: {ours:.4f} ms at a recall of {np.mean(arrays['distance'].reshape(-1, 10) <= tenth):.3f}")
    peers = [(faiss_graph, 16), (faiss_graph, 32), (usearch_graph, 16), (usearch_graph, 32)]
    for graph, links in peers if codes.name == "embeddings" else peers[:1]:
        peer = graph(codes, links)
        for effort in (10, 16, 24, 32, 48, 64, 128, 256):
            theirs, distances = timed(partial(peer, effort=effort), codes.queries, 2)
            recall = np.mean(distances <= tenth)
            target = 1 if codes.name == "embeddings" and recall >= 0.95 else None
            report(f"{graph.__name__}, M {links}, ef {effort}, recall {recall:.3f}", ours, theirs, target)
            if recall >= 0.99:
                break


def plans(codes):
    """Probing alone is timed at the distances where it is exact with a whole radius in every table."""
    tables = len(codes.db.kind._widths)

    def time_of(batches, **options):
        search = singly(partial(codes.db.search_arrays, threads=1, recall=1, **options))
        return timed(search, batches, 2)[0] / batches.shape[1]

    for batches in (codes.queries[np.newaxis], codes.few[:, np.newaxis]):
        probing = 0
        for k, radius in [(1, None), (10, None), *((None, radius) for radius in range(4))]:
            distance = None if k else tables * (radius + 1) - 1
            chosen = time_of(batches, k=k, max_distance=distance)
            with mock.patch.object(planner, "reach", lambda *_: NO_STEPS):
                times = {"scan": time_of(batches, k=k, max_distance=distance)}
            if not k and probing < times["scan"]:
                probing = times["probes"] = time_of(batches, k=None, max_distance=distance, radius=radius)
            print(
                f"  batches of {batches.shape[1]}, {f'top {k}' if k else f'within {distance}'}: planner "
                f"{chosen:.4f} ms, {', '.join(f'{plan} {ms:.4f}' for plan, ms in times.items())}: "
                f"{chosen / min(times.values()):.2f} times the better"
            )


def recall(codes):
    """Whichever plan is cheaper, this asks of each real pair whether the planned probes would find it."""
    widths = codes.db.kind._widths
    furthest = {"embeddings": 110, "orb": 50, "phash": 14}[codes.name]
    pairs = codes.db.search_arrays(codes.queries, None, max_distance=furthest, recall=1, threads=1)
    wrong = np.unpackbits(codes.queries[pairs["query"]] ^ codes.stored[pairs["name"]], axis=1)
    errors = np.add.reduceat(wrong, np.cumsum([0, *widths[:-1]]), axis=1, dtype=int)
    first_step = (errors * len(widths) + np.arange(len(widths))).min(axis=1)
    for asked in (0.9, 0.95, 0.99, 0.999):
        reach = planner.reach(codes.bits, widths, True, asked)
        found = first_step <= np.searchsorted(reach, pairs["distance"])
        counts, hits = np.bincount(pairs["distance"]), np.bincount(pairs["distance"], found)
        least = (hits[counts >= 1000] / counts[counts >= 1000]).min(initial=1)
        print(
            f"  recall={asked}: {found.mean():.4f} of {len(found):,} pairs, "
            f"and {least:.4f} at the worst distance that has 1,000 pairs"
        )


PARTS = {
    "nearest": nearest,
    "range": within,
    "filters": filters,
    "graphs": graphs,
    "planner": plans,
    "recall": recall,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument("--part", choices=PARTS, action="append", help="by default all")
    parser.add_argument("--codes", choices=SETS, action="append", help="by default all")
    parser.add_argument("--items", type=int, help="store at most so many")
    arguments = parser.parse_args()
    faiss.omp_set_num_threads(1)
    for name in arguments.codes or SETS:
        with tempfile.TemporaryDirectory() as scratch:
            codes = Codes(name, arguments.folder, Path(scratch), arguments.items)
            usual = [part for part in PARTS if part != "graphs" or name == "embeddings"]
            for part in arguments.part or usual:
                print(f"{name}, {len(codes.stored):,} x {codes.bits} bits: {part}", flush=True)
                PARTS[part](codes)
            codes.db.close()
