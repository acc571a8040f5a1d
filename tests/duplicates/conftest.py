import os

import pytest

import fpdb


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    os.mkdir("files")


@pytest.fixture
def decide(without_workers):
    """Add the folder "files", and give the file names to keep, to drop and to review."""

    def decide(kind, **options):
        with fpdb.create("db", kind, exist_ok=True) as db:
            assert not db.add_files(["files"], jobs=1).failed
            groups = db.duplicates(threads=1, **options)
        keep, drop, every = (
            {os.path.basename(name) for group in groups for name in getattr(group, field)}
            for field in ("keep", "drop", "names")
        )
        return sorted(keep), sorted(drop), sorted(every - keep - drop)

    return decide
