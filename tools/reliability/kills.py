"""Kill a writer at random moments, and compare what is left with what it had acknowledged."""

import argparse
import io
import itertools
import os
import shutil
import tempfile
import time
from collections import Counter
from contextlib import nullcontext
from pathlib import Path

import msgpack
import numpy as np

import fpdb
from fpdb.store import writer
from tools.reliability.ledger import PROCESSES

OPERATIONS = ("add", "remove", "merge", "tune", "reindex", "compact")
BITS, NAMES = 256, 2000
NOTES = "n" * 250  # with which a thousand items make a segment that has tables
INDEXES = [fpdb.FingerprintHash(16), fpdb.FingerprintHash(32), fpdb.SampleHash(20, 12)]


def random_items(random, step):
    names = random.choice(NAMES, random.choice([1, 30, 400, 1200]), replace=False).tolist()
    values = random.integers(0, 256, (len(names), BITS // 8), np.uint8)
    return {
        name: ({"step": step, "notes": NOTES}, value.tobytes())
        for name, value in zip(names, values, strict=True)
    }


def put(db, items):
    db.add_many(
        items, [value for _, value in items.values()], [each for each, _ in items.values()], threads=1
    )


def prepare(db, operation, random, step):
    """What to do, and what it will change: items (None for one that is removed) and settings."""
    if operation == "add":
        items = random_items(random, step)
        return lambda: put(db, items), items, db.kind
    if operation == "remove":
        doomed = [name for name in random.choice(NAMES, 40, replace=False).tolist() if name in db]

        def remove():
            with db.transaction() as txn:
                for name in doomed:
                    txn.remove(name)

        return remove, dict.fromkeys(doomed), db.kind
    if operation == "merge":
        items, path = random_items(random, step), db.path.with_name("other")
        shutil.rmtree(path, ignore_errors=True)
        with fpdb.create(path, fpdb.Bits(BITS)) as other:
            put(other, items)
        return lambda: db.merge(path), items, db.kind
    if operation == "tune":
        targets = {"error_rate": random.choice([0.01, 0.03, 0.05]), "auto": False}
        return lambda: db.tune(**targets), {}, db.tune(dry_run=True, **targets).after
    if operation == "reindex":
        index = random.choice([index for index in INDEXES if index != db.kind.index])
        return lambda: db.reindex(index), {}, fpdb.Bits(BITS, index)
    return db.compact, {}, db.kind


def victim(path, operation, seed, pipe):
    random = np.random.default_rng(seed)
    writer._BUFFER_BYTES = random.choice([1 << 17, writer._BUFFER_BYTES])  # as a huge transaction would
    with fpdb.open(path) as db:
        for step in itertools.count():
            act, changes, kind = prepare(db, operation, random, [*seed, step])
            pipe.send((changes, kind.index))
            act()
            pipe.send(None)


def messages(pipe):
    try:
        while True:
            yield pipe.recv()
    except (EOFError, OSError):  # the last may be cut off
        return


def stored(db):
    db.export(file := io.BytesIO())
    _, *items, _ = msgpack.Unpacker(io.BytesIO(file.getvalue()))
    return {name: (metadata, value) for name, metadata, value in items}, db.kind.index


def applied(state, announced):
    changes, index = announced
    return {name: item for name, item in (state[0] | changes).items() if item}, index


def kill_once(path, operation, seed, state, seconds, tally):
    """The states that may be left, and how long a step took if the victim finished one."""
    reader, sender = PROCESSES.Pipe(duplex=False)
    child = PROCESSES.Process(target=victim, args=(path, operation, seed, sender))
    child.start()
    sender.close()
    received = [reader.recv()]
    start, delay = time.monotonic(), seconds * np.random.default_rng(seed).uniform(0, 1.3)
    took = None
    while reader.poll(max(left := start + delay - time.monotonic(), 0)) and left > 0:
        received.append(reader.recv())
        took = took or time.monotonic() - start
    child.kill()
    received += messages(reader)
    child.join()
    assert child.exitcode < 0, child.exitcode
    acknowledged, in_flight = divmod(len(received), 2)
    tally["acknowledged commits"] += acknowledged
    tally[f"kills in {operation}" if in_flight else "kills between steps"] += 1
    for announced in received[: 2 * acknowledged : 2]:
        state = applied(state, announced)
    return [state, applied(state, received[-1])] if in_flight else [state], took


def run(folder, kills, seed=0, deadline=float("inf")):
    """Go on until so many kills have landed inside a step."""
    path, tally = Path(folder) / "db", Counter()
    with fpdb.create(path, fpdb.Bits(BITS)) as db:
        for step in range(6):
            put(db, random_items(np.random.default_rng([seed, step]), step))
        db.tune(dry_run=True, error_rate=0.03)  # so that no victim spends its life importing
        state = stored(db)
    seconds = dict.fromkeys(OPERATIONS, 0.02)
    for number in itertools.count():
        landed = sum(tally[f"kills in {operation}"] for operation in OPERATIONS)
        if landed == kills or time.monotonic() > deadline:
            break
        operation = OPERATIONS[landed % len(OPERATIONS)]
        # With a bystander, LMDB cannot start its lock file afresh after the kill.
        with fpdb.open(path) if operation != "compact" and number // len(OPERATIONS) % 2 else nullcontext():
            allowed, took = kill_once(path, operation, [seed, number], state, seconds[operation], tally)
            seconds[operation] = took or 1.3 * seconds[operation]
            report = fpdb.check(path)
            assert report.ok, (number, operation, report.problems)
            with fpdb.open(path) as db:
                with db.transaction():  # which settles whether the step in flight committed
                    assert sorted(os.listdir(path)) == ["data.mdb", "lock.mdb"]
                state = stored(db)
                assert state in allowed, (number, operation)
                tally["steps that had committed unacknowledged"] += state != allowed[0]
                for name, (_, value) in itertools.islice(state[0].items(), 0, None, 700):
                    assert db.search(value, radius=0)[0].name == name, (number, operation)
    return tally


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--seconds", type=float, default=3600, help="stop early after so long")
    arguments = parser.parse_args()
    deadline = time.monotonic() + arguments.seconds
    with tempfile.TemporaryDirectory() as folder:
        for what, count in sorted(run(folder, arguments.kills, arguments.seed, deadline).items()):
            print(f"{count:8,} {what}")
    print("No acknowledged commit was lost, none was half there, and every check passed.")


if __name__ == "__main__":
    main()
