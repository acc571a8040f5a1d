import csv
import io
import json
import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import pytest
import synth
from systems import INTERRUPTIBLE

import fpdb
from fpdb.cli import main


class Result(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def records(self):
        return [json.loads(line) for line in self.out.splitlines()]

    @property
    def rows(self):
        return list(csv.DictReader(io.StringIO(self.out)))


@pytest.fixture
def run(capsys, monkeypatch, tmp_path):
    """Run the command in this process, in an empty folder, and check its exit status."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0, stdin=b""):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(stdin)))
        result = Result(main([str(argument) for argument in arguments]), *capsys.readouterr())
        assert result.status == status, result.err
        return result

    return run


@pytest.fixture
def start(tmp_path):
    """Start the command as a process of its own, with pipes."""
    processes = []

    def start(*arguments, python=("-m", "fpdb"), **environment):
        environment = os.environ | {"PYTHONPATH": str(Path(fpdb.__file__).parents[1])} | environment
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        command = [sys.executable, *python, *map(str, arguments)]
        processes.append(subprocess.Popen(command, cwd=tmp_path, env=environment, **pipes, **INTERRUPTIBLE))
        return processes[-1]

    yield start
    for process in processes:
        with process:
            process.kill()


@pytest.fixture
def music(tmp_path):
    """A folder of three tracks, with what else such folders hold."""
    folder = tmp_path / "music"
    synth.write(folder / "one.flac", synth.music(1), tags={"title": "One", "artist": "Nina", "album": "Live"})
    synth.write(folder / "two.wav", synth.music(2))
    synth.write(folder / "more" / "three.wav", synth.music(3))
    (folder / "cover.jpg").write_bytes(b"\xff\xd8\xff\xe0" + bytes(100))
    (folder / "all.m3u").write_text("one.flac\n")
    (folder / "notes.txt").write_text("Recorded live.\n")
    (folder / "._one.flac").write_bytes(bytes(100))
    return folder


@pytest.fixture
def stored():
    """The names in a database, each with its metadata."""

    def stored(path="db"):
        with fpdb.open(path, readonly=True) as db:
            return dict(db.items())

    return stored
