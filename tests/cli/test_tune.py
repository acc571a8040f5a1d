import json
from pathlib import Path

import numpy as np
import pytest
import synth

import fpdb


def kind():
    with fpdb.open("db", readonly=True) as db:
        return db.kind


@pytest.fixture
def noisy(run):
    """Noisy features of a database's first items, with their names."""
    rng = np.random.default_rng(0)
    features = rng.standard_normal((1000, 128))
    np.save("items.npy", features)
    Path("items.txt").write_text("".join(f"item {row}\n" for row in range(1000)))
    run("add", "db", "items.npy", "--names", "items.txt")
    np.save("noisy.npy", noisy := features[:400] + 0.15 * rng.standard_normal((400, 128)))
    Path("noisy.txt").write_text("".join(f"item {row}\n" for row in range(400)))
    return noisy


def test_bits_are_tuned_from_files_and_then_keep_the_recall(run, noisy):
    before = kind()
    (from_array,) = run("tune", "db", "noisy.npy", "--names", "noisy.txt", "--dry-run", "--json").records
    assert kind() == before
    with open("noisy.jsonl", "w") as file:
        for row, features in enumerate(noisy):
            digits, scores = np.packbits(features > 0).tobytes().hex(), abs(features).tolist()
            print(json.dumps({"name": f"item {row}", "hash": digits, "reliability": scores}), file=file)
    (tuning,) = run("tune", "db", "noisy.jsonl", "--json").records
    assert tuning["after"] == from_array["after"]
    assert kind().index.active_bits == tuning["after"]["active_bits"] < 128

    np.save("bits.npy", noisy > 0)
    np.save("scores.npy", abs(noisy))
    for queries in (["noisy.npy"], ["bits.npy", "--reliability", "scores.npy"], ["noisy.jsonl"]):
        answers = run("search", "db", *queries, "--json").records
        found = [[match["name"] for match in answer["matches"]] for answer in answers]
        assert np.mean([names == [f"item {row}"] for row, names in enumerate(found)]) > 0.9
    np.save("one.npy", noisy[0])
    assert "plan: weak bits" in run("search", "db", "one.npy", "--explain").out


def test_retuning_can_be_switched_off(run, noisy):
    assert "AFTER" in run("tune", "db", "--error-rate", 0.05).out
    run("tune", "db", "--no-auto")
    tuned = kind()
    np.save("more.npy", np.random.default_rng(1).integers(0, 256, (30_000, 16), np.uint8))
    run("add", "db", "more.npy")
    assert kind() == tuned
    run("tune", "db", "--auto")
    assert kind() != tuned


def test_tuning_says_what_it_lacks(run, noisy):
    assert "--names" in run("tune", "db", "noisy.npy", status=1).err
    assert "--procedure does not apply" in run("tune", "db", "--procedure", "max", status=2).err
    assert "bits" in run("tune", "db", "--error-rate", 0.4, status=1).err


def test_audio_is_tuned_from_a_folder_of_clips(run, music, tmp_path):
    run("add", "db", "music")
    for number in range(12):
        clip = synth.excerpt(synth.music(1 + number % 3), number, 6)
        synth.write(tmp_path / "clips" / f"{number}.wav", synth.with_noise(clip, 10, number))
    (tuning,) = run("tune", "db", "clips", "--json").records
    assert tuning["applied"] and tuning["after"] != tuning["before"]
    assert all(answer["matches"] for answer in run("search", "db", "clips", "--json").records)
    run("tune", "db", "--no-auto")
    assert not kind().retune


def test_sets_learn_their_groups_and_take_another_threshold(run):
    rng = np.random.default_rng(0)
    sets = "".join(json.dumps(rng.integers(0, 300, 30).tolist()) + "\n" for _ in range(300))
    run("add", "db", "-", stdin=sets.encode())
    assert "elements_returned" in [row["field"] for row in run("tune", "db", "--csv").rows]
    run("reindex", "db", "--threshold", 0.8)
    assert kind().threshold == 0.8


def test_reindex_changes_only_what_is_given(run, noisy):
    run("reindex", "db", "--index", "sample-hash", "--key-bits", 12, "--tables", 9, "--seed", 5)
    run("reindex", "db", "--tables", 4)
    assert kind() == fpdb.Bits(128, fpdb.SampleHash(12, 4, 5))
    assert "--weak-bits does not apply" in run("reindex", "db", "--weak-bits", 4, status=2).err
    assert "cannot change" in run("reindex", "db", "--bits", 64, status=2).err
