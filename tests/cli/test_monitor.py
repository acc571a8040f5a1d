import html
import json
from pathlib import Path

import numpy as np
import pytest
import synth
from systems import file_name, press_ctrl_c

NAME = file_name("$one^$ <b>&.flac")


@pytest.fixture
def broadcast(run, music, tmp_path):
    """Other music, 12 s of the first track from its 4th second, other music, and all of the second track."""
    (music / "one.flac").rename(music / NAME)
    run("add", "db", "music")
    parts = [synth.music(8, 6), synth.excerpt(synth.music(1), 4, 12), synth.music(9, 6), synth.music(2)]
    return synth.write(tmp_path / "day.wav", np.concatenate([*parts, synth.music(10, 40)]))


def test_each_occurrence_is_a_line_and_a_bar(run, broadcast):
    first, second = run("monitor", "db", "day.wav", "--json", "--plot", "day.svg").records
    assert (first["query"], Path(second["name"]).name) == ("day.wav", "two.wav")
    assert [first["start"], first["end"], first["offset"]] == pytest.approx([6, 18, 4], abs=1)
    assert html.escape(NAME) in Path("day.svg").read_text("utf-8")


def test_a_stream_is_answered_while_it_is_open_and_drawn_after_ctrl_c(broadcast, start):
    process = start("monitor", "db", "-", "--json", "--plot", "day.svg")
    # A live source does not know its length.
    data = broadcast.read_bytes()
    length = data.index(b"data") + 4
    process.stdin.write(data[:length] + b"\xff" * 4 + data[length + 4 :])
    process.stdin.flush()
    assert json.loads(process.stdout.readline())["start"] == pytest.approx(6, abs=1)
    press_ctrl_c(process)
    assert process.wait(60) == 130
    assert "one^" in Path("day.svg").read_text("utf-8")


def test_only_audio_is_monitored_and_a_bad_recording_is_named(run, broadcast):
    Path("bad.mp3").write_text("no sound")
    assert "bad.mp3" in run("monitor", "db", "bad.mp3", status=1).err
    assert "must end in" in run("monitor", "db", "--plot", "day.wav", "bad.mp3", status=2).err
    run("add", "hashes", "-", stdin=b"00ff00ff\n")
    assert "holds bits" in run("monitor", "hashes", "day.wav", status=2).err


def test_raw_samples_are_monitored_only_with_their_format(run, broadcast):
    samples = (np.repeat(synth.music(2), 2) * 30000).astype("<i2").tobytes()
    raw = f"s16le:{synth.RATE}:2"
    (row,) = run("monitor", "db", "-", "--raw", raw, "--min-coverage", "0.9", "--json", stdin=samples).records
    assert (Path(row["name"]).name, row["coverage"]) == ("two.wav", pytest.approx(1, abs=0.02))
    assert "--raw" in run("monitor", "db", "-", stdin=samples, status=1).err
    assert "ENCODING:RATE:CHANNELS" in run("monitor", "db", "-", "--raw", "cd", status=2).err
