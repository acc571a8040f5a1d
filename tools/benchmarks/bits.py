#!/usr/bin/env python3
"""Uniform random bit fingerprints with one planted neighbour each, beside faiss-cpu, on one thread each.

    long     100,000 x 8192 bits: building, radius 0 to 3, default recall, threads, commits
    short    1,000,000 x 64 and x 256 bits, exact range search; and the speed of a scan
    scale    building 1,000,000 and 10,000,000 x 64 bits, and the first answer (Linux)

A search time is the best of three passes over the queries, so it is that of a warm index.
"""

import argparse
import multiprocessing
import tempfile
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

import fpdb

RANDOM = np.random.default_rng(0)


def codes_of(count, bits):
    return RANDOM.integers(0, 256, (count, bits // 8), np.uint8)


def damaged(codes, error_rate):
    return codes ^ np.packbits(RANDOM.random((len(codes), 8 * codes.shape[1])) < error_rate, axis=1)


def timed(work, passes=1):
    """The least seconds that the work took, and its result."""
    times = []
    for _ in range(passes):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return min(times), result


def per_query(search, queries):
    seconds, result = timed(lambda: search(queries), 3)
    return 1000 * seconds / len(queries), result


def build(path, kind, codes):
    db = fpdb.create(path, kind)
    db.add_many(range(len(codes)), codes, threads=1)
    return db


def size_of(path):
    return sum(file.stat().st_size for file in path.iterdir())


def process_figure(file, name):
    lines = Path("/proc/self", file).read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(name))


def one_by_one(db, **options):
    return lambda queries: [db.search(query, **options) for query in queries]


def first_names(answers):
    return np.array([matches[0].name if matches else -1 for matches in answers])


def long(folder, items):
    import faiss

    faiss.omp_set_num_threads(1)
    codes = codes_of(items or 100_000, 8192)
    ours, db = timed(lambda: build(folder / "db", fpdb.Bits(8192, fpdb.FingerprintHash(32)), codes))
    peer = faiss.IndexBinaryMultiHash(8192, 256, 32)
    theirs, _ = timed(lambda: peer.add(codes))
    print(f"build: fpdb {ours:.2f} s, FAISS {theirs:.1f} s, {theirs / ours:.1f} times as fast")
    print(f"size: {size_of(db.path) / len(codes):,.0f} bytes an item")

    flat = faiss.IndexBinaryFlat(8192)
    flat.add(codes)
    scan = 1000 * timed(lambda: flat.search(codes[:64], 1), 2)[0] / 64
    print(f"FAISS's flat scan, which finds at least as much as any radius: {scan:.1f} ms")
    for radius, error_rate, count in [(0, 0.1364, 1000), (1, 0.193, 300), (2, 0.2425, 40), (3, 0.284, 10)]:
        queries, peer.nflip = damaged(codes[:count], error_rate), radius
        ours, answers = per_query(partial(db.search_many, radius=radius, threads=1), queries)
        singly, _ = per_query(one_by_one(db, radius=radius), queries)
        theirs, (_, labels) = per_query(partial(peer.search, k=1), queries)
        same = (first_names(answers) == labels[:, 0]).sum()
        print(
            f"radius {radius}: fpdb {ours:.4f} ms ({singly:.4f} one by one), FAISS {theirs:.3f} ms, "
            f"{min(theirs, scan) / ours:.1f} times as fast as its better index, {same} of {count} the same"
        )
    peer.reset()

    default_recall(db, codes, flat)
    for label, error_rate, options in [("radius 2", 0.2425, {"radius": 2}), ("default", 0.284, {})]:
        queries = damaged(codes[:1000], error_rate)
        searches = [partial(db.search_many, queries, threads=threads, **options) for threads in (1, 2)]
        # In turns, so that a slow spell of the machine meets both.
        one, two = np.min([[timed(search)[0] for search in searches] for _ in range(10)], axis=0)
        print(f"two threads, {label}: {one / two:.2f} times one")

    extra, written = codes_of(3000, 8192), process_figure("io", "wchar")
    seconds, _ = timed(lambda: [db.add(-1 - row, code) for row, code in enumerate(extra)])
    written = (process_figure("io", "wchar") - written) / len(extra)
    print(f"commits of one item: {written / 1000:.0f} KB and {1000 * seconds / len(extra):.1f} ms on average")


def default_recall(db, codes, flat):
    import faiss

    queries = damaged(codes[:200], 0.284)
    ours, answers = per_query(partial(db.search_many, threads=1), queries)
    print(f"default recall: fpdb {ours:.3f} ms, found {(first_names(answers) == range(200)).sum()} of 200")

    def report(label, index):
        seconds, (_, labels) = timed(lambda: index.search(queries, 1))
        theirs, found = 1000 * seconds / len(queries), (labels[:, 0] == range(200)).sum()
        print(f"  FAISS {label}: {theirs:.2f} ms, found {found}; fpdb is {theirs / ours:.1f} times as fast")

    report("flat", flat)
    centroids = faiss.IndexBinaryFlat(8192)
    centroids.add(codes_of(256, 8192))
    lists = faiss.IndexBinaryIVF(centroids, 8192, 256)
    lists.add(codes)
    for lists.nprobe in (32, 64, 128, 192):
        report(f"IVF256, nprobe {lists.nprobe}", lists)


def short(folder, items):
    import faiss

    faiss.omp_set_num_threads(1)
    # (tables, key bits, flips), each exact by the pigeonhole bound
    for bits, within, settings in [
        (64, 8, [(3, 21, 2), (4, 16, 2), (5, 12, 1)]),
        (256, 31, [(16, 16, 1), (11, 23, 2), (8, 32, 3)]),
    ]:
        codes = codes_of(items or 1_000_000, bits)
        queries = damaged(codes[:500], within / bits / 2)
        db = build(folder / f"db{bits}", fpdb.Bits(bits), codes)
        options = {"k": None, "max_distance": within, "recall": 1}
        ours, answers = per_query(partial(db.search_many, threads=1, **options), queries)
        singly, _ = per_query(one_by_one(db, **options), queries)
        print(f"{bits} bits within {within}: fpdb {ours:.4f} ms ({singly:.4f} one by one)")
        for tables, key_bits, flips in settings:
            peer = faiss.IndexBinaryMultiHash(bits, tables, key_bits)
            peer.nflip = flips
            peer.add(codes)
            theirs, (ends, _, labels) = per_query(partial(peer.range_search, thresh=within + 1), queries)
            expected = [set(each.tolist()) for each in np.split(labels, ends[1:-1].astype(int))]
            same = expected == [{match.name for match in matches} for matches in answers]
            print(
                f"  FAISS {tables} x {key_bits} bits, nflip {flips}: {theirs:.3f} ms, "
                f"fpdb is {theirs / ours:.1f} times as fast, the same answers: {same}"
            )

    # Unrelated queries leave nothing to abandon, so an exact search reads every byte.
    codes = codes_of(items or 400_000, 8192)
    db = build(folder / "scan", fpdb.Bits(8192, fpdb.SampleHash(32, 1)), codes)
    scan, _ = per_query(one_by_one(db, recall=1), codes_of(5, 8192))
    read, _ = timed(codes.view(np.uint64).max, 5)
    gigabytes = codes.nbytes / 1e9
    print(f"a lone scan: {1000 * gigabytes / scan:.1f} GB/s; numpy's max: {gigabytes / read:.1f} GB/s")


def build_and_watch(path, count):
    """Seconds, and the most anonymous memory in MB, which includes the input."""
    codes, done, heap = codes_of(count, 64), threading.Event(), [0]

    def watch():
        while not done.wait(0.005):
            heap.append(process_figure("status", "RssAnon"))

    threading.Thread(target=watch).start()
    seconds, _ = timed(lambda: build(path, fpdb.Bits(64), codes).close())
    done.set()
    return seconds, max(heap) / 1000


def first_answer(path):
    query = codes_of(1, 64)[0]  # a new process draws the first item again
    return timed(lambda: fpdb.open(path, readonly=True).search(query, None, max_distance=8))[0]


def scale(folder, items):
    def in_a_new_process(work, *arguments):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return pool.submit(work, *arguments).result()

    times = []
    for count in ((items or 10_000_000) // 10, items or 10_000_000):
        path = folder / str(count)
        seconds, heap = in_a_new_process(build_and_watch, path, count)
        times.append(seconds)
        print(
            f"{count:,} items: built in {seconds:.2f} s with {heap:.0f} MB of heap, "
            f"{size_of(path) / count:.0f} bytes an item; "
            f"opened and answered in {in_a_new_process(first_answer, path):.3f} s"
        )
    print(f"ten times the items took {times[1] / times[0]:.1f} times as long")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", choices=["long", "short", "scale"])
    parser.add_argument("--items", type=int, help="instead of the usual number")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        {"long": long, "short": short, "scale": scale}[arguments.part](Path(scratch), arguments.items)
