"""What users rely on across versions. After a change that is meant, run tools/pin.py."""

import io
import json
import lzma

import numpy as np
import pinned
import pytest
from samples import contents, fingerprints
from systems import require_ray

import fpdb

FILES = [
    (version, label, suffix)
    for version, suffixes in {1: ["mdb"], 2: ["mdb", "export"]}.items()
    for label in pinned.FORMATS[version]
    for suffix in suffixes
]


def test_public_names_and_signatures_are_recorded_and_only_ever_extended():
    require_ray()
    present, recorded = list(pinned.interface()), (pinned.FIXTURES / "interface.txt").read_text().splitlines()
    assert [line for line in present if line not in recorded] == []
    superseded = [line for line in recorded if line not in present]
    assert [old for old in superseded if not any(pinned.extends(line, old) for line in present)] == []


@pytest.mark.parametrize(
    ("later", "fits"),
    [
        ("f(a, b=1, c=2, *, d=None, e=3)", True),
        ("f(a, b=2, *, d=None)", False),
        ("f(a, c=0, b=1, *, d=None)", False),
        ("f(a, b=1, *, d=None, e)", False),
        ("f(a, b=1)", False),
    ],
)
def test_a_signature_may_only_gain_optional_parameters(later, fits):
    assert pinned.extends(later, "f(a, b=1, *, d=None)") == fits


@pytest.mark.parametrize(("version", "label", "suffix"), FILES)
def test_a_released_file_gives_its_recorded_answers_and_can_be_added_to(tmp_path, version, label, suffix):
    """The files are from Linux on x86-64, and the queries are fingerprinted here."""
    folder, sample = pinned.FIXTURES / f"format{version}", pinned.FORMATS[version][label]
    recorded = json.loads((folder / "answers.json").read_text())[label]
    data = lzma.decompress((folder / f"{label}.{suffix}.xz").read_bytes())
    if suffix == "export":
        fpdb.restore(tmp_path, io.BytesIO(data)).close()
    else:
        (tmp_path / "data.mdb").write_bytes(data)
    with fpdb.open(tmp_path) as db:
        account = pinned.account(db, sample)
        assert account["items"] == recorded["items"]
        assert account["facts"] == recorded["facts"] or suffix == "export"  # which has no segments
        for match, before in zip(account["matches"], recorded["matches"], strict=True):
            for field, value in before.items():
                assert _flat(match[field]) == pytest.approx(_flat(value), abs=0.02), field
        assert [match["name"] for match in account["matches"]] == [0, "/a/caf\udce9"]
        assert db.check().problems == []
        before = contents(db)
        db.add("new", fingerprints(sample)[1])
        assert contents(db)[:-1] == before and db.check()


def _flat(value):
    return np.ravel(value).tolist() if isinstance(value, list | tuple) else value
