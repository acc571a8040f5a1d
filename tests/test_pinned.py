"""What users rely on across versions. After a change that is meant, run tools/pin.py."""

import json
import lzma

import pinned
import pytest
from samples import SAMPLES, contents, fingerprints

import fpdb

FORMAT_1 = pinned.FIXTURES / "format1"


def test_public_names_and_signatures_are_as_recorded():
    assert list(pinned.interface()) == (pinned.FIXTURES / "interface.txt").read_text().splitlines()


@pytest.mark.parametrize("label", SAMPLES)
def test_a_database_of_format_1_gives_its_recorded_answers_and_can_be_added_to(tmp_path, label):
    recorded = json.loads((FORMAT_1 / "answers.json").read_text())[label]
    (tmp_path / "data.mdb").write_bytes(lzma.decompress((FORMAT_1 / f"{label}.mdb.xz").read_bytes()))
    with fpdb.open(tmp_path) as db:
        account = pinned.account(db, SAMPLES[label])
        assert (account["facts"], account["items"]) == (recorded["facts"], recorded["items"])
        assert account["matches"] == [pytest.approx(match, abs=0.02) for match in recorded["matches"]]
        assert [match["name"] for match in account["matches"]] == [0, "/a/caf\udce9"]
        assert db.check().problems == []
        before = contents(db)
        db.add("new", fingerprints(SAMPLES[label])[1])
        assert contents(db)[:-1] == before and db.check()
