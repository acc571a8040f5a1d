"""The calls that have a form for each system must behave alike on all."""

import mmap
import os
import sys

import pytest

from fpdb import system
from fpdb.system import Descriptor


@pytest.fixture
def name(tmp_path):
    (tmp_path / "file").write_bytes(b"\r\n\x1a" + bytes(range(256)))
    return str(tmp_path / "file")


def test_a_lock_on_the_whole_can_be_shared_and_lasts_as_long_as_a_map(name):
    with Descriptor(name) as first, Descriptor(name) as second:
        assert first.lock() and not second.lock(shared=True)
        assert first.lock(shared=True) and second.lock(shared=True)
        second.unlock()
        with first.map(8):
            first.close()
            assert not second.lock()
        assert second.lock()


def test_locks_on_bytes_are_apart_and_outlast_another_descriptor(name):
    with Descriptor(name, write=True) as first, Descriptor(name, write=True) as second:
        assert first.lock_byte(1 << 32) and second.lock_byte(1 << 33)
        assert first.lock_byte(0, shared=True) and first.lock_byte(0, shared=True)
        Descriptor(name).close()
        assert second.others_lock(0) and not second.lock_byte(1 << 32)
        first.unlock_byte(0)
        assert not second.others_lock(0)


def test_a_positioned_read_is_binary_and_leaves_the_position(name):
    with Descriptor(name) as file:
        assert os.read(file.number, 1) == b"\r"
        assert (
            system.read_at(file.number, 4, 0) == b"\r\n\x1a\0" and system.read_at(file.number, 4, 999) == b""
        )
        assert os.read(file.number, 1) == b"\n"


def test_publishing_replaces_a_file_and_moves_a_folder(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    os.mkdir("draft")
    (tmp_path / "draft/old").write_text("old")
    system.publish(name, "draft/old")
    system.publish("draft", "done")
    assert os.listdir() == ["done"] and os.path.getsize("done/old") == 259


def test_the_limits_are_real():
    assert 1 << 27 < system.memory() < 1 << 46 and 1 <= system.cores() <= os.cpu_count()
    if sys.platform == "linux":  # where room that cannot be used costs nothing
        mmap.mmap(-1, min(system.address_space() // 16, 1 << 36), mmap.MAP_PRIVATE, prot=0).close()
