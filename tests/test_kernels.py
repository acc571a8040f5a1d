"""What all kernels promise. The threads race in earnest only on a free-threaded Python."""

import pkgutil
import subprocess
import sys
import sysconfig
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import msgpack
import numpy as np
import pytest

import fpdb
from fpdb import _kernels
from fpdb._kernels import packing, tokens
from fpdb._kernels.scopes import Gate
from fpdb.errors import StateError

SOURCES = Path(__file__).parents[1] / "cython_ext"


def together(*jobs):
    start = threading.Barrier(len(jobs))

    def run(job):
        start.wait()
        return job()

    with ThreadPoolExecutor(len(jobs)) as pool:
        return list(pool.map(run, jobs))


@pytest.mark.skipif(not sysconfig.get_config_var("Py_GIL_DISABLED"), reason="This Python always has a GIL.")
def test_no_kernel_turns_the_gil_on():
    names = [module.name for module in pkgutil.iter_modules(_kernels.__path__, "fpdb._kernels.")]
    script = f"import sys, {', '.join(names)}; print(sys._is_gil_enabled())"
    assert subprocess.check_output([sys.executable, "-E", "-c", script], text=True).strip() == "False"


def test_kernels_with_faster_paths_detect_the_processor():
    """One that forgot to would give the right answers, only slowly."""
    for path in SOURCES.glob("*.pyx"):
        source = path.read_text("utf-8")
        if any(word in source for word in ("popcount", "from probing", "from signing", "hamming.h")):
            assert "\ndetect_cpu()\n" in source, path.name
        assert ("from probing" in source) == ("\nprepare_sifting()\n" in source), path.name


def test_values_that_another_thread_changes_are_read_as_they_once_were():
    words, record = [], {}

    def change():
        for _ in range(300):
            words.extend(f"word {i}" for i in range(40))
            record.update(dict.fromkeys(words[:20], 1))
            words.clear()
            record.clear()

    prefixes = {tokens.token_hashes([f"word {i}" for i in range(count)]) for count in range(41)}

    def read():
        for _ in range(300):
            assert set(tokens.fingerprints((words,) * 3, b"")) <= prefixes
            try:
                data, _ = packing.pack_rows((record,), False, lambda value: msgpack.packb(value.copy()))
            except RuntimeError:  # as from any loop over a dict that changes
                continue
            assert not len(data) or set(msgpack.unpackb(data.tobytes()).values()) <= {1}

    together(change, read, read)


def test_no_call_is_inside_a_gate_once_it_has_closed():
    for _ in range(20):
        gate, closed = Gate("closed"), threading.Event()

        def call(gate=gate, closed=closed):
            with pytest.raises(StateError):
                for _ in range(200):
                    with gate:
                        assert not closed.is_set()
                closed.wait()
                gate.__enter__()

        together(call, call, call, lambda gate=gate, closed=closed: (gate.close(), closed.set()))


def test_threads_that_fetch_the_same_blocks_find_the_nearest_codes(tmp_path):
    codes = np.random.default_rng(0).integers(0, 256, (20_000, 8), np.uint8)
    queries = codes[:20] ^ np.uint8(1)
    nearest = np.bitwise_count(queries[:, None] ^ codes).sum(axis=2).min(axis=1).tolist()
    with fpdb.create(tmp_path / "db", fpdb.Bits(64)) as db:
        db.add_many(range(len(codes)), codes)
    for _ in range(3):
        with fpdb.open(tmp_path / "db", readonly=True) as db:
            found = together(*[lambda: [db.search(query, k=1)[0].distance for query in queries]] * 4)
        assert found == [nearest] * 4
