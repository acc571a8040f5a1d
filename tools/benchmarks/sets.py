"""Sets beside datasketch and rensa, all on one core.

Every set is signed, added and searched for, as a copy that is just at the threshold of 0.5. The peers get
fpdb's bands, so that all find as much. fpdb commits to a database in WORK and verifies what it finds; the
peers keep their indexes in memory and do not verify.
"""

import argparse
import gc
import os
import random
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import datasketch
import rensa

import fpdb

KIND = fpdb.Sets()
BANDS, ROWS = KIND.tables, KIND.key_hashes
SIGNED_TOKENS = 2_000_000  # in each timing of signing; they take far more memory than the caches hold


def with_fpdb(sets, queries, work):
    with tempfile.TemporaryDirectory(dir=work) as folder, fpdb.create(Path(folder, "db"), KIND) as db:
        db.add_many(range(len(sets)), sets, threads=1)
        return [[match.name for match in found] for found in db.search_many(queries, k=None, threads=1)]


def with_datasketch(sets, queries):
    index = datasketch.MinHashLSH(num_perm=BANDS * ROWS, params=(BANDS, ROWS))
    with index.insertion_session() as session:
        for name, signature in enumerate(datasketch.MinHash.generator(sets, num_perm=BANDS * ROWS)):
            session.insert(name, signature, check_duplication=False)
    return list(map(index.query, datasketch.MinHash.generator(queries, num_perm=BANDS * ROWS)))


def with_rensa(sets, queries):
    index = rensa.RMinHashLSH(KIND.threshold, BANDS * ROWS, BANDS)
    index.insert_matrix(rensa.RMinHash.digest_matrix_from_token_sets(sets, BANDS * ROWS, 42))
    return index.query_all(rensa.RMinHash.from_token_sets(queries, BANDS * ROWS, 42))


def sign_each_with_fpdb(sets):
    kind = fpdb.Sets(keep_tokens=False)
    for tokens in sets:
        kind.fingerprint(tokens)


def sign_each_with_rensa(sets):
    for tokens in sets:
        rensa.RMinHash(128, 42).update(tokens)


def sign_all_with_fpdb(sets):
    """As `add_many` and `search_many` do it."""
    kind = fpdb.Sets(keep_tokens=False)
    size = kind._declaration.batch_size
    return [kind._extract_many(sets[start : start + size]) for start in range(0, len(sets), size)]


def sign_all_with_rensa(sets):
    return rensa.RMinHash.digest_matrix_from_token_sets(sets, 128, 42)


def timed(work, *arguments):
    started = time.perf_counter()
    result = work(*arguments)
    return time.perf_counter() - started, result


def compare_searching(words, count, size, work):
    sets = [words(size) for _ in range(count)]
    queries = [tokens[size // 3 :] + words(size // 3) for tokens in sets]
    gc.freeze()  # or whoever allocates first pays for walking over the test data
    gc.enable()
    print(f"Signing, adding and searching {count:,} sets of {size} tokens, in {BANDS} bands of {ROWS}")
    runs = {
        "fpdb": timed(with_fpdb, sets, queries, work),
        "datasketch": timed(with_datasketch, sets, queries),
        "rensa": timed(with_rensa, sets, queries),
    }
    for name, (seconds, answers) in runs.items():
        recall = sum(number in found for number, found in enumerate(answers)) / len(answers)
        print(f"  {name:14}{seconds:8.2f} s{seconds / runs['fpdb'][0]:7.1f} x   found {recall:.1%}")


def compare_signing(words, total, cores):
    """rensa's bulk call hashes on one thread and signs on another, so it is also timed on all cores."""
    print("Signing with 128 hashes, in microseconds a set, best of 5. Target: in bulk, a ratio of 1 or more.")
    print("  tokens       each: fpdb   rensa    bulk: fpdb   rensa   ratio   rensa on all cores")
    one = os.sched_getaffinity(0)
    signers = [sign_each_with_fpdb, sign_each_with_rensa, sign_all_with_fpdb, sign_all_with_rensa]
    for size in (20, 200, 2000):
        sets = [words(size) for _ in range(max(total // size, 1))]
        for what, data in {"bytes": sets, "str": [[*map(bytes.decode, tokens)] for tokens in sets]}.items():
            rounds = []
            for _ in range(5):
                rounds.append([timed(sign, data)[0] for sign in signers])
                use_cores(cores)
                rounds[-1].append(timed(sign_all_with_rensa, data)[0])
                use_cores(one)
            a, b, ours, theirs, free = (1e6 * min(times) / len(data) for times in zip(*rounds, strict=True))
            in_bulk = f"{ours:14.2f}{theirs:8.2f}{theirs / ours:8.2f}{free:12.2f}"
            print(f"  {size:4} {what:6}{a:12.2f}{b:8.2f}{in_bulk}")


def use_cores(cores):
    for thread in os.listdir("/proc/self/task"):
        with suppress(ProcessLookupError):
            os.sched_setaffinity(int(thread), cores)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", type=Path)
    parser.add_argument("--sets", type=int, default=50_000)
    parser.add_argument("--tokens", type=int, default=200)
    args = parser.parse_args()
    args.work.mkdir(parents=True, exist_ok=True)
    rng, cores = random.Random(0), os.sched_getaffinity(0)

    def words(count):
        return [b"%x" % rng.getrandbits(36) for _ in range(count)]

    use_cores({min(cores)})
    gc.disable()
    compare_signing(words, min(args.sets * args.tokens, SIGNED_TOKENS), cores)
    compare_searching(words, args.sets, args.tokens, args.work)


if __name__ == "__main__":
    main()
