from pathlib import Path

import pytest

import fpdb


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def write():
    def write(name, content):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return name

    return write


@pytest.fixture
def read(write):
    """The rows of a list with this content. Hashes come as numbers, and texts as they are."""

    def plain(value):
        return int.from_bytes(value) if isinstance(value, bytes) else getattr(value, "text", value)

    def read(content, name="list.csv", kind=None, **options):
        rows = fpdb.read_list(write(name, content), kind, **options)
        return [
            (own.rpartition(name)[2] if isinstance(own, str) else own, plain(value), metadata)
            for own, value, metadata in rows
        ]

    return read
