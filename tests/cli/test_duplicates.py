import csv
import gzip
import json
import os
import sys
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
import synth
from PIL import Image
from systems import can_name, file_name

NASTY = file_name("<img src=x onerror=alert(1)> & 'copy'.jpg")
TEXT = " ".join(f"word{number}" for number in range(100))


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.sources, self.text = [], ""
        self.feed(Path(path).read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.sources += [value for key, value in attributes if key == "src"]

    def handle_data(self, data):
        self.text += data


def test_groups_follow_the_distance_given(run):
    run("add", "db", "-", stdin=b"a,00000000\nb,00000003\nc,0000000f\nd,ffffffff\ne,fffffff0\n")
    (group,) = run("duplicates", "db", "--max-distance", 2, "--json").records
    assert group["names"] == ["a", "b", "c"]
    rows = run("duplicates", "db", "--max-distance", 4, "--csv").rows
    assert [(row["group"], row["first"], row["second"], row["distance"]) for row in rows][-1] == (
        "2",
        "d",
        "e",
        "4",
    )
    assert run("duplicates", "db", "--max-distance", 1)[1:] == ("", "No duplicates.\n")


def test_audio_shows_the_time_that_is_shared(run, music):
    synth.write(
        music / "part.wav", np.concatenate([synth.excerpt(synth.music(2), 8, 12), synth.music(7, 15)])
    )
    run("add", "db", "music")
    _, row = run("duplicates", "db", "--html", "report.html").out.splitlines()
    assert all(part in row for part in ("part.wav", "two.wav", "partial", " = "))
    assert "partial" in Page("report.html").text


def texts(*names):
    """The same text in each file. The first is the oldest."""
    Path("texts").mkdir()
    for time, name in enumerate(names):
        Path("texts", name).write_text(TEXT)
        os.utime(Path("texts", name), (time, time))
    return [os.path.abspath(f"texts/{name}") for name in names]


def test_the_lists_to_drop_and_to_keep_are_the_whole_database_byte_for_byte(run, start):
    first, *copies = texts(*map(file_name, ["first.txt", "a\nline.txt", "café\udce9 -r.txt"]))
    Path("texts/other.txt").write_text("nothing like any of the rest")
    run("add", "db", "texts")
    drop, keep = (start("duplicates", "db", flag, "-0").communicate()[0] for flag in ("--drop", "--keep"))
    assert drop == b"".join(os.fsencode(name) + b"\0" for name in copies)
    assert keep.decode().split("\0") == [first, os.path.abspath("texts/other.txt"), ""]
    if can_name("\n"):
        refused = run("duplicates", "db", "--drop", status=1)
        assert refused.out == "" and "Add -0" in refused.err


def test_options_choose_the_keeper_and_what_is_checked(run):
    first, second, third = texts("a.txt", "b.txt", "c.txt")
    run("add", "db", "texts")

    def dropped(*options):
        return run("duplicates", "db", "--drop", *options).out.splitlines()

    assert dropped() == dropped("--last", 2) == [second, third]
    assert dropped("--prefer", "newest") == dropped("--protect", "texts/c.txt") == [first, second]
    assert dropped("--new", "texts/c.txt") == [third]
    rows = run("duplicates", "db", "--csv").rows
    assert [(row["grade"], row["drop"]) for row in rows] == [("identical", "second")] * 2
    assert "Add it first" in run("duplicates", "db", "--new", "elsewhere", status=1).err
    for mistake in (["--drop", "--keep"], ["--drop", "--json"], ["-0"], ["--output", "out.csv"]):
        run("duplicates", "db", *mistake, status=2)


ROWS = [TEXT, 'something else,\nin "two" lines', TEXT.replace("word50", "changed"), "", TEXT]


def write_corpus(path, rows):
    records = [{"id": f"row{place}", "text": ROWS[place]} for place in rows]
    if path.endswith(".parquet"):
        pytest.importorskip("pyarrow.parquet").write_table(
            sys.modules["pyarrow"].Table.from_pylist(records), path
        )
        return
    with (gzip.open if path.endswith(".gz") else open)(path, "wt", newline="") as file:
        if ".csv" in path:
            csv.writer(file).writerows([["id", "text"], *(record.values() for record in records)])
        else:
            file.writelines(json.dumps(record) + "\n" for record in records)


@pytest.mark.parametrize("suffix", [".jsonl", ".csv", ".jsonl.gz", ".parquet"])
def test_a_corpus_is_written_again_without_its_dropped_rows(run, suffix):
    write_corpus(f"corpus{suffix}", [0, 1, 2, 3, 4, 1])
    write_corpus(f"expected{suffix}", [0, 1, 3])
    run("add", "db", f"corpus{suffix}")
    run("duplicates", "db", "--corpus", f"corpus{suffix}", "--output", f"clean{suffix}")
    read = {".jsonl.gz": lambda path: gzip.decompress(path.read_bytes())}.get(suffix, Path.read_bytes)
    if suffix == ".parquet":
        read = sys.modules["pyarrow.parquet"].read_table
    assert read(Path(f"clean{suffix}")) == read(Path(f"expected{suffix}"))


def test_several_lists_go_into_a_folder(run):
    write_corpus("a.jsonl", [0, 1])
    write_corpus("b.jsonl", [2, 4])
    run("add", "db", "a.jsonl", "b.jsonl")
    run("duplicates", "db", "--corpus", "a.jsonl", "--corpus", "b.jsonl", "--output", "clean")
    assert [Path("clean", name).read_text() for name in ("a.jsonl", "b.jsonl")] == [
        Path("a.jsonl").read_text(),
        "",
    ]


def test_a_corpus_that_is_not_the_one_that_was_added_is_refused_and_no_file_is_touched(run):
    write_corpus("corpus.jsonl", [0, 1, 2])
    run("add", "db", "corpus.jsonl")
    command = "duplicates", "db", "--corpus", "corpus.jsonl", "--output"
    assert "exists already" in run(*command, "corpus.jsonl", status=1).err
    assert "must end in .jsonl" in run(*command, "clean.csv", status=1).err
    Path("corpus.jsonl").write_text(
        Path("corpus.jsonl").read_text().replace(TEXT, "the keeper was rewritten")
    )
    assert "'row0' has changed" in run(*command, "clean.jsonl", status=1).err
    assert sorted(os.listdir()) == ["corpus.jsonl", "db"]


def test_the_page_shows_where_texts_differ(run):
    write_corpus("corpus.jsonl", [0, 2])
    run("add", "db", "corpus.jsonl")
    run("duplicates", "db", "--corpus", "corpus.jsonl", "--html", "report.html")
    assert "word49 <del>word50 </del><ins>changed </ins>word51" in Path("report.html").read_text("utf-8")


def test_the_page_is_self_contained_and_names_stay_text(run):
    blobs = np.random.default_rng(1).integers(0, 256, (6, 8, 3), np.uint8)
    Path("photos").mkdir()
    for name, size in {"a.png": (400, 300), NASTY: (200, 150)}.items():
        Image.fromarray(blobs).resize(size).save(f"photos/{name}")
    run("add", "db", "photos")
    Path("photos/a.png").unlink()
    run("duplicates", "db", "--html", "report.html")
    page = Page("report.html")
    assert [source.partition(";")[0] for source in page.sources] == ["data:image/jpeg", "data:image/png"]
    assert all(part in page.text for part in (NASTY, "200 \N{MULTIPLICATION SIGN} 150", "Its file is gone"))
