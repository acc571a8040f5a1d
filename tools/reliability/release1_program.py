"""A program written against release 1, which release1.py runs with that release and with this fpdb.

Each action gives a result for each thing that it touched: the items and answers, or the error.
"""

import argparse
import dataclasses
import io
import pickle
import tempfile
from pathlib import Path

from samples import SAMPLES, build, fingerprints  # those of release 1

import fpdb

SAMPLES["hashed_bits"] = SAMPLES["bits"]._replace(kind=lambda: fpdb.Bits(64, fpdb.FingerprintHash(16)))
SAMPLES |= {f"tuned_{label}": SAMPLES[label] for label in ("sets", "images")}


def items(db):
    """Tuples are compared exactly."""
    return [(name, metadata, db[name].fingerprint.data) for name, metadata in db.items()]


def observe(db, sample):
    """The items of a database, and its answers to damaged copies of a stored, a removed and a late item."""
    queries = [sample.copy(seed) for seed in (0, 1, 5)]
    needed = {"min_score": 0.99} if sample is SAMPLES["paper_covers"] else {}
    result = {
        "items": items(db),
        "problems": db.check().problems,
        "search": [[dataclasses.asdict(match) for match in db.search(query)] for query in queries],
        "where": [match.name for match in db.search(sample.copy(2), where={"year": 1999})],
        "duplicates": [group.names for group in db.duplicates(**needed)],
    }
    if db.info()["kind"] == "audio":
        result["monitor"] = [dataclasses.asdict(each) for each in db.monitor(sample.value(3))]
    return result


def write(folder, sample, sharded, scratch):
    folder.mkdir(parents=True)
    with build(folder / "database", sample) as db:
        db.add("twin", fingerprints(sample)[4], {"bytes": bytes(range(9))})
        if folder.name.startswith("tuned"):
            db.add_many(range(10, 30), map(sample.value, range(10, 30)))
            db.tune()  # which stores permutations in the header
        yield "database", observe(db, sample)
        db.export(folder / "export")
        (folder / "pickle").write_bytes(pickle.dumps((db.kind, fingerprints(sample))))
    yield "export", read_export(folder / "export", sample, scratch / "export")
    yield "pickle", read_pickle(folder / "pickle", sample, scratch / "pickle")
    if sharded:
        with fpdb.cluster.restore(folder / "sharded", folder / "export", shards=2) as db:
            yield "sharded", observe(db, sample)


def add(folder, sample, sharded, scratch):
    """Add an item to each database, which must leave the others as they were."""
    for name in ("database", "sharded")[: 1 + sharded]:
        with (fpdb.cluster.open if name == "sharded" else fpdb.open)(folder / name) as db:
            before = items(db)
            db.add("added", sample.value(1))
            after = items(db)
            assert after[:-1] == before and db.check(), f"Adding to {folder / name} damaged it."
            assert db.search(sample.value(1))[0].name == "added"
            yield name, {"items": after}


def read_database(path, sample, scratch):
    """It is opened for writing, as most programs do, and every way of copying it counts as reading."""
    with fpdb.open(path, readonly=True) as db:
        db.export(io.BytesIO())
    with fpdb.open(path) as db, fpdb.create(scratch / "merged", db.kind) as merged:
        db.backup(scratch / "backup")
        merged.merge(db)
        with fpdb.open(scratch / "backup") as backup:
            assert items(backup) == items(merged) == items(db), "A backup or a merge has other items."
        return observe(db, sample)


def read_export(path, sample, scratch):
    with fpdb.restore(scratch, path) as db:
        return observe(db, sample)


def read_pickle(path, sample, scratch):
    """The kind must make a database, which must take the fingerprints."""
    kind, pickled = pickle.loads(path.read_bytes())
    with fpdb.create(scratch, kind) as db:
        db.add_many(range(len(pickled)), pickled)
        return {
            "items": items(db),
            "facts": [each.facts for each in pickled],
            "search": [match.name for match in db.search(sample.copy(0))],
        }


def read_sharded(path, sample, scratch):
    with fpdb.cluster.open(path) as db:
        return observe(db, sample)


def read(folder, sample, sharded, scratch):
    readers = {"database": read_database, "export": read_export, "pickle": read_pickle}
    for name, reader in (readers | ({"sharded": read_sharded} if sharded else {})).items():
        (scratch / name).mkdir()
        try:
            yield name, reader(folder / name, sample, scratch / name)
        except Exception as error:
            yield name, {"error": f"{type(error).__name__}: {error}"}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("site", type=Path, help="the folder from which fpdb must have been imported")
    parser.add_argument("action", choices=["write", "add", "read"])
    parser.add_argument("folder", type=Path)
    parser.add_argument("results", type=Path)
    parser.add_argument("samples", nargs="*")
    parser.add_argument("--sharded", action="store_true")
    options = parser.parse_args()
    assert Path(fpdb.__file__).parents[1].samefile(options.site), f"fpdb was imported from {fpdb.__file__}."
    if unknown := set(options.samples) - set(SAMPLES):
        parser.error(f"There is no sample {unknown.pop()!r}. Choose from {', '.join(SAMPLES)}.")
    action, results = {"write": write, "add": add, "read": read}[options.action], {}
    for label in options.samples or SAMPLES:
        with tempfile.TemporaryDirectory() as scratch:
            found = action(options.folder / label, SAMPLES[label], options.sharded, Path(scratch))
            results |= {f"{label}/{name}": result for name, result in found}
    options.results.write_bytes(pickle.dumps(results))


if __name__ == "__main__":
    main()
