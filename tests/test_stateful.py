"""Random histories of a database, against a plain dict and brute force."""

import dataclasses
import shutil
import tempfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

import fpdb
from fpdb.store import merging, writer

NAMES = st.one_of(st.integers(0, 30), st.sampled_from(["", "0", "é", "\udcff", "x" * 600, 2**70, -1]))
CODES = st.integers(0, 2**16 - 1).map(lambda code: (code & 0x0F3F).to_bytes(2))
METADATA = st.one_of(st.none(), st.fixed_dictionaries({"lot": st.integers(0, 2)}))
ITEMS = st.lists(st.tuples(NAMES, CODES, METADATA), max_size=40)


class Abort(Exception):
    pass


def assert_holds(reader, model, query=b"\x01\x02"):
    assert list(reader.items()) == [(name, metadata) for name, (_, metadata) in model.items()]
    assert len(reader) == len(model)
    distances = {
        name: (int.from_bytes(code) ^ int.from_bytes(query)).bit_count() for name, (code, _) in model.items()
    }
    ranked = sorted(distances.items(), key=lambda entry: entry[1])

    def found(k, **options):
        return [(match.name, match.distance) for match in reader.search(query, k, **options)]

    assert found(3, recall=1) == ranked[:3]
    assert found(None, radius=16) == ranked
    assert (
        found(2, radius=16, where={"lot": 1})
        == [each for each in ranked if model[each[0]][1] == {"lot": 1}][:2]
    )


class History(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.folder = Path(tempfile.mkdtemp())
        self.db = self.target = fpdb.create(self.folder, fpdb.Bits(16, fpdb.FingerprintHash(8)))
        self.model, self.committed = {}, {}
        self.block = None
        self.snapshots = []

    def teardown(self):
        if self.block:
            self.abort()
        self.db.close()
        shutil.rmtree(self.folder)

    def put(self, name, code, metadata):
        self.model.pop(name, None)
        self.model[name] = code, metadata or {}

    @rule(name=NAMES, code=CODES, metadata=METADATA)
    def add(self, name, code, metadata):
        self.target.add(name, code, metadata)
        self.put(name, code, metadata)

    @rule(items=ITEMS)
    def add_many(self, items):
        self.target.add_many(*([item[column] for item in items] for column in range(3)))
        for item in items:
            self.put(*item)

    @rule(items=ITEMS)
    def add_many_that_fails_at_its_end(self, items):
        names, codes = [item[0] for item in items], [item[1] for item in items]
        with pytest.raises(ValueError, match="2 bytes"):
            self.target.add_many([*names, "last"], [*codes, b"bad"], threads=1)

    @rule(name=NAMES)
    def remove(self, name):
        if self.model.pop(name, None):
            self.target.remove(name)
        else:
            with pytest.raises(KeyError):
                self.target.remove(name)

    @rule(name=NAMES, new_name=NAMES)
    def rename(self, name, new_name):
        if name in self.model and (new_name == name or new_name not in self.model):
            self.target.rename(name, new_name)
            self.put(new_name, *self.model.pop(name))
        else:
            with pytest.raises(fpdb.Error):
                self.target.rename(name, new_name)

    @rule(name=NAMES, query=CODES)
    def read(self, name, query):
        item = self.target.get(name)
        assert (item and (item.fingerprint.data, item.metadata)) == self.model.get(name)
        assert_holds(self.target, self.model, query)

    @precondition(lambda self: not self.block)
    @rule()
    def begin(self):
        self.committed, self.block = dict(self.model), self.db.transaction()
        self.target = self.block.__enter__()

    @precondition(lambda self: self.block)
    @rule()
    def commit(self):
        self.block.__exit__(None, None, None)
        self.block, self.target = None, self.db

    @precondition(lambda self: self.block)
    @rule()
    def abort(self):
        with suppress(Abort):
            self.block.__exit__(Abort, Abort(), None)
        self.block, self.target, self.model = None, self.db, self.committed

    @precondition(lambda self: not self.block)
    @rule(key_bits=st.sampled_from([4, 8, 16]))
    def reindex(self, key_bits):
        self.db.reindex(fpdb.FingerprintHash(key_bits))

    @precondition(lambda self: not self.block)
    @rule()
    def reopen(self):
        self.db.close()
        self.db = self.target = fpdb.open(self.folder)
        self.snapshots = []

    @rule()
    def take_snapshot(self):
        self.snapshots = [
            *self.snapshots[-1:],
            (self.db.snapshot(), dict(self.committed if self.block else self.model)),
        ]

    @invariant()
    def readers_see_what_was_committed(self):
        assert_holds(self.db, self.committed if self.block else self.model)
        for snapshot, model in self.snapshots:
            assert_holds(snapshot, model)

    @precondition(lambda self: not self.block)
    @invariant()
    def no_block_outlives_its_segment(self):
        mapping = self.db._store.environment.follow().mapping
        with self.db._view() as view, mapping.env.begin() as txn:
            stored = {
                int.from_bytes(key[:8])
                for handle in mapping.handles[1:]
                for key in txn.cursor(handle).iternext(values=False)
            }
            assert stored == {segment.id for segment in view.state.segments}


def test_any_history_equals_a_dict(monkeypatch):
    # Tiny limits, so that a few items meet tables, merges, full segments and early writes.
    monkeypatch.setattr(merging, "INDEXED_ROWS", 4)
    monkeypatch.setattr(merging, "MAX_ROWS", 16)
    monkeypatch.setattr(writer, "_BUFFER_BYTES", 1500)
    monkeypatch.setattr(fpdb.Bits, "_declaration", dataclasses.replace(fpdb.Bits._declaration, batch_size=5))
    quick = settings(
        max_examples=20,
        stateful_step_count=40,
        deadline=None,
        derandomize=True,
        database=None,
        suppress_health_check=list(HealthCheck),
    )
    run_state_machine_as_test(History, settings=quick)


def test_tombstones_of_a_large_segment_survive_reopening(tmp_path):
    gone = [0, 31_999, 32_000, 69_999]
    with fpdb.create(tmp_path, fpdb.Bits(8)) as db:
        db.add_many(range(70_000), np.zeros((70_000, 1), np.uint8))
        for name in gone:
            db.remove(name)
    with fpdb.open(tmp_path) as db:
        assert sorted(set(range(70_000)) - set(db)) == gone
