import pytest
from synth import RATE, music

import fpdb


@pytest.fixture(scope="session")
def library(tmp_path_factory):
    """Tracks 0 to 5, each the 20 s of `music` with its name as the seed. Tests only read it."""
    with fpdb.create(tmp_path_factory.mktemp("audio") / "library.fpdb", fpdb.Audio()) as db:
        for seed in range(6):
            db.add(seed, (music(seed), RATE), {"odd": seed % 2 == 1})
        yield db


@pytest.fixture
def empty(tmp_path):
    with fpdb.create(tmp_path / "audio.fpdb", fpdb.Audio()) as db:
        yield db
