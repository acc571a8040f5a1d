"""Each program in examples/ does what its docstring says."""

import http.client
import io
import json
import os
import random
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import fpdb
from examples import make_samples, upload_service

ROOT = Path(__file__).parents[1]


@pytest.fixture
def run(tmp_path):
    def run(example, *arguments):
        command = [sys.executable, ROOT / "examples" / f"{example}.py", *arguments]
        environment = os.environ | {"PYTHONPATH": str(ROOT)}
        result = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert result.returncode == 0, result.stderr
        return result.stdout

    return run


def essay(seed, edits=0):
    words = [f"word{number}" for number in random.Random(seed).choices(range(5000), k=400)]
    return " ".join(["changed"] * edits + words[edits:])


def test_the_upload_service_admits_one_of_the_copies_that_arrive_together(tmp_path):
    def upload(number):
        file = io.BytesIO()
        make_samples.picture(number % 3).save(file, "JPEG", quality=95 - 3 * number)
        connection = http.client.HTTPConnection(*server.server_address)
        connection.request("PUT", f"/{number}.jpg", file.getvalue() if number < 12 else b"no picture")
        with connection.getresponse() as response:
            return response.status, json.load(response)

    with fpdb.create(tmp_path / "db", fpdb.Images()) as db, upload_service.make_server(db, 0) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        with ThreadPoolExecutor(4) as pool:
            *answers, refusal = pool.map(upload, range(13))
        server.shutdown()
        stored = {int(name[:-4]) % 3: name for name in db}
        assert len(db) == len(stored) == 3 and refusal[0] == 415
        for number, (status, answer) in enumerate(answers):
            assert answer["name" if status == 201 else "copy_of"] == stored[number % 3]


def test_the_radio_monitor_totals_the_airtime(run):
    run("make_samples")
    play, total = run("radio_monitor", "samples/music", "samples/radio.wav").splitlines()
    start, _, end, _, name = play.split()
    assert (float(start), float(end), name) == (
        pytest.approx(10, abs=0.5),
        pytest.approx(30, abs=0.5),
        "dusk",
    )
    assert total.split() == ["20", "s", "in", "all", "of", "dusk"]


def test_the_corpus_cleaner_keeps_one_of_each_text(run, tmp_path):
    rows = [{"seed": row % 10, "text": essay(row % 10, row // 10)} for row in range(25)]
    (tmp_path / "corpus.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    assert "15" in run("corpus_cleaner", "corpus.jsonl", "clean.jsonl")
    kept = map(json.loads, (tmp_path / "clean.jsonl").read_text().splitlines())
    assert sorted(row["seed"] for row in kept) == list(range(10))


def test_simhash_gets_the_whole_command(run, tmp_path):
    def results(*arguments):
        return [json.loads(line) for line in run("simhash", *arguments, "--json").splitlines()]

    (tmp_path / "notes").mkdir()
    for name, text in {"a.txt": essay(1), "b.md": essay(2), "c.txt": essay(1, 8), "d.bin": essay(1)}.items():
        (tmp_path / "notes" / name).write_text(text)
    (tmp_path / "draft.txt").write_text(essay(2, 10))
    assert results("add", "db", "notes", "--kind", "simhash", "--words", "3")[0]["added"] == 3
    run("simhash", "export", "db", "export")
    run("simhash", "import", "copy", "export")
    assert results("info", "copy")[0]["settings"] == {"words": 3}
    assert results("search", "copy", "draft.txt")[0]["matches"][0]["name"].endswith("b.md")
    assert [[Path(name).name for name in group["names"]] for group in results("duplicates", "copy")] == [
        ["a.txt", "c.txt"]
    ]
    assert len((ROOT / "examples" / "simhash.py").read_text().splitlines()) < 100
