"""What users rely on across versions. After a change that is meant, run tools/pin.py."""

import json
import lzma

import pinned
import pytest
from samples import SAMPLES, contents, fingerprints

import fpdb

FORMAT_1 = pinned.FIXTURES / "format1"


def test_public_names_and_signatures_are_recorded_and_only_ever_extended():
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


@pytest.mark.parametrize("label", SAMPLES)
def test_a_database_of_format_1_gives_its_recorded_answers_and_can_be_added_to(tmp_path, label):
    recorded = json.loads((FORMAT_1 / "answers.json").read_text())[label]
    (tmp_path / "data.mdb").write_bytes(lzma.decompress((FORMAT_1 / f"{label}.mdb.xz").read_bytes()))
    with fpdb.open(tmp_path) as db:
        account = pinned.account(db, SAMPLES[label])
        assert (account["facts"], account["items"]) == (recorded["facts"], recorded["items"])
        for match, before in zip(account["matches"], recorded["matches"], strict=True):
            assert {field: match[field] for field in before} == pytest.approx(before, abs=0.02)
        assert [match["name"] for match in account["matches"]] == [0, "/a/caf\udce9"]
        assert db.check().problems == []
        before = contents(db)
        db.add("new", fingerprints(SAMPLES[label])[1])
        assert contents(db)[:-1] == before and db.check()
