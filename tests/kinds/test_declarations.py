"""What holds for every kind because it is declared once."""

import dataclasses
import pickle
import subprocess
import sys

import pytest
from samples import SAMPLES, build

import fpdb
from fpdb import kinds


def test_reading_the_declarations_loads_no_numpy():
    script = "import sys; from fpdb import kinds; kinds.declarations(); print('numpy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "False"


@pytest.mark.parametrize("label", ["audio", "images", "sets"])
def test_declared_defaults_are_those_of_the_class(label):
    settings = kinds.declaration_of(label).options_of("settings")
    given = {name: each.default for name, each in settings.items() if each.default is not None}
    assert kinds.class_of(label)(**given) == kinds.class_of(label)()


@pytest.mark.parametrize("label", SAMPLES)
def test_a_stored_fingerprint_finds_its_item_with_the_declared_fields(tmp_path, label):
    with build(tmp_path / "db", SAMPLES[label]) as db:
        (match,) = db.search(db[3].fingerprint)
        assert match.name == 3 and not match.offset
        filled = {name for name, value in dataclasses.asdict(match).items() if value is not None}
        assert filled <= {"name", "score", "metadata", "corners", *db.kind._declaration.match_fields}


def test_a_monitor_says_why_it_cannot_take_a_fingerprint(tmp_path):
    with build(tmp_path / "db", SAMPLES["audio"]) as db, pytest.raises(fpdb.Error, match="sound itself"):
        db.monitor(db[3].fingerprint)


@pytest.mark.parametrize(
    ("module", "name", "today"),
    [
        ("fpdb.kinds.audio.kind", "Audio", "Audio"),
        ("fpdb.kinds.waveprint.kind", "Waveprint", "Audio"),
        ("fpdb.kinds.covers.kind", "Covers", "Covers"),
        ("fpdb.kinds.images", "Images", "Images"),
        ("fpdb.kinds.sets", "Sets", "Sets"),
        ("fpdb.kinds.bits.kind", "Bits", "Bits"),
        ("fpdb.index.bit_indexes", "WeakBits", "WeakBits"),
        ("fpdb.kinds.base", "Tuning", "Tuning"),
        ("fpdb.results", "Fingerprint", "Fingerprint"),
    ],
)
def test_classes_are_where_pickles_of_release_1_look_for_them(module, name, today):
    assert pickle.loads(f"c{module}\n{name}\n.".encode()) is getattr(fpdb, today)


def test_stopping_retuning_keeps_what_audio_was_tuned_to(tmp_path):
    tuned = {"extra_weak_bits": 2, "extra_threshold": 0.5, "key_bits": 25}
    with fpdb.create(tmp_path / "db", fpdb.Audio(**tuned)) as db:
        db.tune(auto=False)
        assert db.kind == fpdb.Audio(**tuned, retune=False)
