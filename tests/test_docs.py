"""Every example in the docs runs, among the files that it names, and every link leads somewhere."""

import inspect
import io
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import synth
from PIL import Image
from systems import require_ray

import fpdb
from examples import make_samples
from fpdb.cli import main
from tools import reference

ROOT = Path(__file__).parent.parent
PAGES = [
    ROOT / "README.md",
    ROOT / "CONTRIBUTING.md",
    ROOT / "tools" / "README.md",
    *sorted((ROOT / "docs").glob("*.md")),
]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


def commands(page):
    lines = "".join(blocks(page, "sh")).splitlines()
    return [found[1] for line in lines if (found := re.search(r"(?:^|\| )fpdb (.*)", line))]


def picture(seed):
    pixels = np.random.default_rng(seed).integers(0, 256, (9, 12, 3), np.uint8)
    return Image.fromarray(pixels).resize((160, 120), Image.Resampling.BICUBIC)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    home = tmp_path_factory.mktemp("home")
    make_samples.main(home / "samples")
    for seed, name in enumerate(["a.flac", "demo.flac", "track01.flac", "Podcasts/talk.flac"]):
        synth.write(home / "Music" / name, synth.music(seed), tags={"album": "Demos"} if seed == 3 else {})
    synth.write(home / "Music/sketch.flac", synth.music(4), tags={"album": "Demos"})
    clip = synth.with_noise(synth.excerpt(synth.music(0), 5, 8), 15)
    for name in ["clip.wav", "noisy-clip.m4a", "phone-clips/first.wav"]:
        synth.write(home / name, clip)
    for name in ["song.flac", "broadcast.mp3", "monday.mp3", "live-version.mp3"]:
        synth.write(home / name, synth.music(0))
    for seed, name in enumerate([*(f"Pictures/{number}.jpg" for number in range(30)), "Downloads/found.jpg"]):
        (home / name).parent.mkdir(exist_ok=True)
        picture(seed % 29).save(home / name)
    for name in ["photo.jpg", "copy.jpg"]:
        picture(0).save(home / name)
    codes = [code.tobytes().hex() for code in np.random.default_rng(0).integers(0, 256, (20, 8), np.uint8)]
    for name in ["hashes.csv", "queries.csv"]:
        (home / name).write_text(
            "name,hash\n" + "".join(f"n{row},{code}\n" for row, code in enumerate(codes))
        )
    samples = [{"name": f"n{row}", "hash": code} for row, code in enumerate(codes)]
    (home / "samples.jsonl").write_text("\n".join(map(json.dumps, samples)))
    with fpdb.create(home / "ads.fpdb", fpdb.Audio()) as db:
        db.add("jingle", home / "song.flac")
    with fpdb.create(home / "essays.fpdb", fpdb.Sets()) as db:
        db.add("essay", ["some", "words"])
    return home


@pytest.fixture
def home(files, tmp_path, monkeypatch):
    shutil.copytree(files, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_python_examples_run(page, home):
    script = "\n".join(blocks(page, "python"))
    if "fpdb.cluster" in script:
        require_ray()
    result = subprocess.run(
        [sys.executable, "-c", script],
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize("page", [page for page in PAGES if commands(page)], ids=lambda page: page.name)
def test_command_examples_run(page, home, monkeypatch, capsys, without_workers):
    for command in commands(page):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO((home / "clip.wav").read_bytes())))
        words = [re.sub("^~", home.as_posix(), word) for word in shlex.split(command, comments=True)]
        assert main(words) == 0, f"fpdb {command}: {capsys.readouterr().err}"
        capsys.readouterr()


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", page.read_text("utf-8")):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists() and (not anchor or anchor in anchors(target)), link


def test_the_reference_is_what_the_docstrings_say():
    require_ray()
    assert reference.PAGE.read_text("utf-8") == reference.page(), "Run: python -m tools.reference"


def test_each_public_docstring_names_its_parameters():
    require_ray()
    for title, thing in reference.public_things():
        docstring = inspect.getdoc(thing)
        assert docstring, title
        if not docstring.startswith("As `Database."):
            assert [
                each.name for each in reference.parameters(thing) or () if f"{each.name}:" not in docstring
            ] == [], title
