"""Feed altered input to what fpdb parses. Anything but an answer or an fpdb.Error is a failure.

Altered values get a valid checksum, so that they reach the code behind it. To run under the sanitizers:

    FPDB_CHECKED=1 python setup.py build_ext --inplace --force
    export LD_PRELOAD=$(gcc -print-file-name=libasan.so) PYTHONMALLOC=malloc
    export ASAN_OPTIONS=detect_leaks=0:malloc_context_size=0
"""

import argparse
import faulthandler
import io
import re
import shutil
import sys
import tempfile
import time
import traceback
import warnings
import zlib
from collections import Counter
from contextlib import suppress
from pathlib import Path
from random import Random

import damage
import msgpack
import numpy as np
from samples import SAMPLES, build, contents

import fpdb
from fpdb import reading
from fpdb.ingest import documents, guessing
from fpdb.ingest.inputs import Inputs
from fpdb.ingest.lists.rows import rows
from fpdb.ingest.messages import Listener
from fpdb.ingest.options import SPELLINGS, ReadOptions
from fpdb.ingest.queries import Searcher
from fpdb.ingest.sources import Source
from fpdb.reading import prepared
from fpdb.store import blocks, source
from fpdb.store.files import META
from tools.reliability.ledger import PROCESSES
from tools.reliability.mutations import LISTS, altered_bytes, altered_file, altered_object, random_list

PATIENCE = 120  # seconds, after which a case is taken to hang
READINGS = [{}] * 12 + [{"encoding": "shift_jis"}, {"name_column": "3"}, {"value_column": "hash"}]
READINGS += [{"lines": True}, {"value_column": "post.text"}, *({"spelling": each} for each in SPELLINGS)]


class Seed:
    """A sound database of one kind, to be copied and damaged."""

    def __init__(self, folder, label):
        sample, self.path = SAMPLES[label], Path(folder) / label
        with build(self.path, sample) as db:
            self.contents, self.format = contents(db), db.kind._format
            self.queries = prepared(db.kind, [sample.copy(0), sample.copy(5)], {})
            db.export(file := io.BytesIO())
        self.header, *self.items, _ = msgpack.Unpacker(
            io.BytesIO(file.getvalue()), strict_map_key=False, unicode_errors="surrogatepass"
        )
        del self.items[0]  # which is mostly padding

    def copy(self):
        path = self.path.with_name("case")
        shutil.rmtree(path, ignore_errors=True)
        return shutil.copytree(self.path, path)


def use(db, seed):
    """Whether no operation refused."""

    def search():
        with db._view() as view:
            if db.kind._format == seed.format:
                reading.matches(view, seed.queries, None)

    def rewrite():
        if db.kind._format == seed.format:  # so large an item merges all segments
            db.add(3, fpdb.Fingerprint(seed.contents[0][2], seed.format), {"padding": bytes(1 << 19)})

    refusals = 0
    for operation in (search, db.info, lambda: list(db.items()), lambda: db.get(5), rewrite, search):
        try:
            operation()
        except fpdb.Error:
            refusals += 1
    return not refusals


def use_and_repair(path, seed):
    sound = fpdb.check(path).ok
    spare = path.with_name("spare")
    shutil.rmtree(spare, ignore_errors=True)
    with suppress(fpdb.Error), fpdb.open(shutil.copytree(path, spare)) as db:
        assert use(db, seed) or not sound, "check passed a database that cannot be used"
    if sound:
        return "still sound"
    report = fpdb.check(path, repair=True)
    assert fpdb.check(path).ok
    with fpdb.open(path) as db:
        assert len(db) == report.items and use(db, seed)
    return "repaired"


def fuzz_blocks(random, seed):
    with damage.entries(path := seed.copy()) as stored:
        places = [(database, key) for database, key in stored if database != META and not any(key[-4:])]
        where = random.choice(random.choice([places, [each for each in places if each[0] == META + 1]]))
        if random.random() < 0.2:
            where = random.choice([each for each in stored if each[0] != META])
        content = stored[where][4:]
        start = random.choice([0, 44, 44, 108, 108])  # the block's header, the part's, and what follows
        stored[where] = blocks.sealed(where[1], content[:start] + altered_bytes(random, content[start:]))
    return use_and_repair(path, seed)


def fuzz_header(random, seed):
    with damage.entries(path := seed.copy()) as stored:
        key = random.choice([key for database, key in stored if database == META] + [b"header"] * 3)
        content = stored[META, key][4:]
        if key in (b"header", b"state") and random.random() < 0.8:
            content = msgpack.packb(altered_object(random, msgpack.unpackb(content)))
        else:
            content = altered_bytes(random, content)
        stored[META, key] = blocks.sealed(key, content)
    return use_and_repair(path, seed)


def fuzz_pages(random, seed):
    path, pages = seed.copy(), (seed.path / "data.mdb").read_bytes()
    headed = [
        at for at in range(0, len(pages), 4096) if pages[at : at + 8] == (at // 4096).to_bytes(8, "little")
    ]
    start = random.choice(headed)
    page = random.choice([bytes(4096), random.randbytes(4096), *[pages[start : start + 4096]] * 4])
    page = altered_bytes(random, page) if random.random() < 0.5 else altered_bytes(random, page[::-1])[::-1]
    damage.overwrite(path, start, page[:4096])
    sound = fpdb.check(path).ok
    report = fpdb.check(path, repair=True)
    with fpdb.open(path) as db:
        assert db.check() and len(db) == report.items
        # A page that is altered into other sound pages, such as an older commit's, can only give older items.
        assert all(item in seed.contents or item[0] == 1 for item in contents(db))
    return "still sound" if sound else "repaired"


def fuzz_import(random, seed):
    objects = [seed.header | {"items": len(seed.items)}, *seed.items]
    by_bytes, at = random.random() < 0.3, random.randrange(len(objects))
    if not by_bytes:
        objects[at] = altered_object(random, objects[at])
    data = b"".join(msgpack.packb(each, unicode_errors="surrogatepass") for each in objects)
    data = (altered_bytes(random, data) if by_bytes else data) + b"\xc4\x04"
    shutil.rmtree(path := seed.path.with_name("case"), ignore_errors=True)
    with fpdb.restore(path, io.BytesIO(data + zlib.crc32(data).to_bytes(4, "little"))) as db:
        assert db.check() and use(db, seed)
    return "accepted"


def fuzz_lists(random, seed):
    name, data = random.choice(list(LISTS.items()))
    name, data = random_list(random) if random.random() < 0.5 else (name, altered_file(random, data))
    (path := seed.path.with_name(name)).write_bytes(data)
    chosen = random.choice(READINGS)
    options, is_text = (
        ReadOptions.checked(chosen),
        name.startswith(("tokens", "text")) or b"text" in data[:40],
    )
    kind = fpdb.Sets() if is_text == (random.random() < 0.9) else fpdb.Bits(64)
    with Inputs([str(path)], options, Listener()) as inputs, suppress(fpdb.Error):
        guessing.guess_settings(inputs, guessing.guess_kind(inputs), ())
    with suppress(fpdb.Error):
        list(fpdb.read_list(path, **chosen))
    with suppress(fpdb.Error):
        list(rows([str(path)], kind, options))
    with suppress(fpdb.Error):
        documents.text_of(Source(str(path)), options)
    shutil.rmtree(folder := seed.path.with_name("case"), ignore_errors=True)
    with fpdb.create(folder, kind) as db:
        summary = db.add_files(path, jobs=1, **chosen)
        searcher = Searcher(lambda: db, {}, False, options)
        answers = list(searcher.answers([Source(str(path))], 1, Listener()))
        # An error that fpdb did not foresee is reported with the name of its class.
        for message in [*summary.errors, *(answer.error for answer in answers if answer.error)]:
            assert not re.match(rf"{re.escape(str(path))}: \w+(Error|Fault|Long|Iteration): ", message), (
                message
            )
        assert len(db) == summary.added and not (summary.failed and len(db))
    return "refused" if summary.failed else "accepted"


TARGETS = {
    each.__name__[5:]: each for each in (fuzz_blocks, fuzz_header, fuzz_pages, fuzz_import, fuzz_lists)
}


def run_case(target, seeds, number):
    random = Random(number)
    try:
        with warnings.catch_warnings(action="ignore"):
            return TARGETS[target](random, random.choice(seeds))
    except fpdb.Error:
        return "refused"


def copy_blocks():
    """The sanitizer sees a read past a block only if the block lies on the heap, and not in LMDB's map."""
    in_place = source.Source.block

    def block(self, *place):
        size, data, _ = in_place(self, *place)
        return size, np.array(data).data, True

    source.Source.block = block


def worker(target, seeds, numbers, deadline, pipe):
    copy_blocks()
    for number in numbers:
        if time.monotonic() > deadline:
            break
        faulthandler.dump_traceback_later(PATIENCE, exit=True)
        try:
            pipe.send(run_case(target, seeds, number))
        except Exception:
            print(f"Case {number}:", traceback.format_exc(-3), file=sys.stderr)
            pipe.send("FAILED")


def run(target, seeds, numbers, seconds):
    """In a child, which is replaced if a case ends it."""
    tally, deadline = Counter(), time.monotonic() + seconds
    while True:
        reader, sender = PROCESSES.Pipe(duplex=False)
        child = PROCESSES.Process(
            target=worker, args=(target, seeds, numbers[tally.total() :], deadline, sender)
        )
        child.start()
        sender.close()
        with suppress(EOFError):
            while True:
                tally[reader.recv()] += 1
        child.join()
        if child.exitcode == 0:
            return tally
        print(f"Case {numbers[tally.total()]} ended with status {child.exitcode}.", file=sys.stderr)
        tally["CRASHED"] += 1


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("targets", nargs="+", choices=TARGETS)
    parser.add_argument("--seconds", type=float, default=600, help="for each target")
    parser.add_argument("--first", type=int, default=0, help="the first case, whose number is its seed")
    parser.add_argument("--cases", type=int, default=10**9)
    parser.add_argument("--kinds", nargs="+", choices=SAMPLES, default=list(SAMPLES))
    arguments, failed = parser.parse_args(), False
    with tempfile.TemporaryDirectory() as folder:
        seeds = [Seed(folder, label) for label in arguments.kinds]
        for target in arguments.targets:
            numbers = range(arguments.first, arguments.first + arguments.cases)
            tally = run(target, seeds, numbers, arguments.seconds)
            outcomes = ", ".join(f"{count:,} {what}" for what, count in sorted(tally.items()))
            print(f"{target}: {tally.total():,} cases: {outcomes}", flush=True)
            failed |= bool(tally["FAILED"] or tally["CRASHED"])
    sys.exit(failed)


if __name__ == "__main__":
    main()
