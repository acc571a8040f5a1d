import os
from pathlib import Path

import numpy as np
import pytest
import synth


@pytest.fixture
def clips(run, music, tmp_path):
    run("add", "db", "music")
    synth.write(tmp_path / "clips" / "a.mp3", synth.with_noise(synth.excerpt(synth.music(1), 7, 6), 15))
    synth.write(tmp_path / "clips" / "b.wav", synth.excerpt(synth.music(3), 2.5, 6))
    synth.write(tmp_path / "clips" / "c.wav", synth.music(9, 6))
    return tmp_path / "clips"


def test_each_clip_gets_a_line_of_json_in_order(run, clips, music):
    (clips / "b2.wav").write_text("no sound")
    noisy, clean, broken, unrelated = run("search", "db", "clips", "--json", status=1).records
    assert noisy["query"] == str(Path("clips/a.mp3"))
    assert noisy["matches"][0]["name"] == str(music / "one.flac")
    assert noisy["matches"][0]["metadata"]["artist"] == "Nina"
    assert clean["matches"][0]["offset"] == pytest.approx(2.5, abs=0.05)
    assert broken["matches"] == [] and "b2.wav" in broken["error"]
    assert unrelated == {"query": str(Path("clips/c.wav")), "matches": []}


def test_tables_and_csv_say_the_same(run, clips, music):
    heading, noisy, clean, unrelated = run("search", "db", "clips").out.splitlines()
    assert heading.split()[:3] == ["QUERY", "SCORE", "OFFSET"]
    assert "Nina" in noisy and "three.wav" in clean and " 0:02." in clean and unrelated.endswith("no match")
    rows = run("search", "db", "clips", "--csv").rows
    assert [row["name"] for row in rows] == [str(music / "one.flac"), str(music / "more/three.wav"), ""]
    of_release_1 = "query,score,offset,speed,name,title,artist,album,duration,metadata,error"
    assert ",".join(rows[0]) == of_release_1 + ",pitch"


def test_standard_input_is_a_query_among_others(run, clips):
    answers = run(
        "search", "db", "clips/a.mp3", "-", "--json", "--explain", stdin=(clips / "b.wav").read_bytes()
    )
    assert [os.path.basename(each["matches"][0]["name"]) for each in answers.records] == [
        "one.flac",
        "three.wav",
    ]
    assert answers.records[1]["explain"]["probes"] > 0


def test_where_filters_the_matches(run, clips):
    answers = run("search", "db", "clips", "--json", "--where", "artist=Nina").records
    assert [len(answer["matches"]) for answer in answers] == [1, 0, 0]


def test_an_option_of_another_kind_is_wrong_usage(run, clips):
    assert (
        "--radius does not apply to a database of audio"
        in run("search", "db", "clips", "--radius", 1, status=2).err
    )


def test_one_search_loads_only_what_it_needs(clips, start):
    script = "import sys, fpdb.cli; fpdb.cli.main(); print(*sys.modules, file=sys.stderr)"
    out, modules = start("search", "db", "clips/b.wav", python=("-c", script)).communicate()
    assert b"three.wav" in out
    assert not {"rich", "matplotlib", "PIL", "ray", "multiprocessing"} & set(modules.decode().split())


def test_range_search_of_an_array_equals_brute_force(run):
    rng = np.random.default_rng(0)
    items = rng.random((300, 32)) < 0.5
    queries = items[:40] ^ (rng.random((40, 32)) < 0.1)
    np.save("items.npy", np.packbits(items, axis=1))
    np.save("queries.npy", queries)
    run("add", "db", "items.npy")
    answers = run(
        "search", "db", "queries.npy", "--all", "--max-distance", 9, "--recall", 1, "--json"
    ).records
    for row, (answer, distances) in enumerate(zip(answers, (queries[:, None] ^ items).sum(2), strict=True)):
        assert answer["query"] == f"queries.npy#{row}"
        found = {int(match["name"].rpartition("#")[2]): match["distance"] for match in answer["matches"]}
        assert found == {item: distance for item, distance in enumerate(distances) if distance <= 9}


def test_a_hash_is_a_query_and_its_plan_can_be_shown(run):
    run("add", "db", "-", stdin=b"a,00ff00ff00ff00ff\nb,0123456789abcdef\n")
    assert run("search", "db", "0x0123456789ABCDEE", "--csv").rows[0]["distance"] == "1"
    explanation = run("search", "db", "0123456789abcdee", "--explain").out
    assert all(word in explanation for word in ("plan", "probes", "candidates", "recall"))
    assert "64 bits take 16" in run("search", "db", "0123", status=1).err


def test_texts_and_token_lists_are_searched_as_sets(run):
    words = [f"word{number}" for number in range(200)]
    Path("texts").mkdir()
    Path("texts/essay.txt").write_text(" ".join(words))
    Path("texts/other.md").write_text(" ".join(reversed(words)))
    Path("texts/tags.jsonl").write_text('{"id": 7, "tokens": ["a", "b", "c", 4], "lang": "en"}\n')
    run("add", "db", "texts")
    copy = ",\r\n".join(words[:150]).upper().encode("utf-16")
    (match,) = run("search", "db", "-", "--json", stdin=copy).records[0]["matches"]
    assert (Path(match["name"]).name, match["score"]) == ("essay.txt", pytest.approx(148 / 198))
    (match,) = run("search", "db", "-", "--json", stdin=b'["a", "b", 4]\n').records[0]["matches"]
    assert match == {"name": 7, "score": 0.75, "metadata": {"lang": "en"}}
