import io
import shlex
import subprocess
import sys
from types import SimpleNamespace

import pytest

import fpdb
from fpdb import wording
from fpdb.cli import console, fitting, output

NASTY = ["\x1b]0;title\x07", "\x9b2J", "a\rb", "\u202egpj.exe", "[red]x[/red]", "caf\udce9", "日本語"]
FORMULAS = ["=1+1", "+1", "-1", "@SUM(A1)", " =1", "\t=1", "\n=1", "\uff1d1"]


@pytest.fixture
def nasty(run):
    names = NASTY + FORMULAS
    with fpdb.create("db", fpdb.Bits(16)) as db:
        db.add_many(names, ["00ff"] * len(names), [{name: name, "n": -1} for name in names])
    return names


@pytest.mark.parametrize("style", [[], ["--json"], ["--csv"]])
@pytest.mark.parametrize(
    "command", [["list"], ["search", "00ff", "--all"], ["duplicates"], ["metadata", NASTY[0]]]
)
def test_no_name_or_metadata_can_drive_the_terminal(run, nasty, command, style):
    printed = run(command[0], "db", *command[1:], *style).out
    assert "title" in printed and printed.replace("\n", "").isprintable()


def test_errors_cannot_drive_the_terminal_either(run, nasty):
    printed = run("add", "db", NASTY[0], status=1).err + run("list", "db", NASTY[0], status=2).err
    assert printed.count("title") == 2 and printed.replace("\n", "").isprintable()


def test_json_gives_names_back_exactly(run, nasty):
    assert [record["name"] for record in run("list", "db", "--json").records] == nasty


def test_no_csv_cell_is_a_formula(run, nasty):
    cells = [row["name"] for row in run("list", "db", "--csv").rows]
    assert len(cells) == len(nasty) and "'=1+1" in cells and "[red]x[/red]" in cells
    assert not any(cell.lstrip().startswith(("=", "+", "-", "@", "\uff1d")) for cell in cells)


def test_a_legacy_console_gets_escapes_for_what_it_lacks(nasty, start):
    process = start("list", "db", PYTHONIOENCODING="cp437")
    assert rb"\u65e5\u672c" in process.communicate()[0] and process.returncode == 0


def test_a_closed_pipe_ends_the_command_quietly(nasty, start):
    process = start("list", "db")
    process.stdout.close()
    assert process.stderr.read() == b""


def test_any_metadata_makes_valid_json(run):
    with fpdb.create("db", fpdb.Bits(8)) as db:
        db.add("a", "00", {b"\xff": b"\x01", 5: float("nan"), "list": [{"x": None}]})
    assert run("list", "db", "--json").records[0]["metadata"] == {
        "ff": "01",
        "5": None,
        "list": [{"x": None}],
    }
    assert "list=" in run("list", "db").out


@pytest.mark.parametrize(
    ("seconds", "text"), [(61.25, "1:01.25"), (59.999, "1:00.00"), (7384, "2:03:04.00"), (-1.5, "-0:01.50")]
)
def test_times_read_like_a_clock(seconds, text):
    assert output.clock(seconds) == text


@pytest.mark.parametrize("terminal", [False, True])
def test_long_work_shows_progress(monkeypatch, terminal):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(console.Progress, "BAR_SECONDS", 0)
    monkeypatch.setattr(console.Progress, "LINE_SECONDS", 0)
    with console.Progress("Adding") as progress:
        progress(1500, 2000)
    assert "1,500 of 2,000" in screen.getvalue()
    assert ("\x1b" in screen.getvalue()) == terminal


@pytest.mark.parametrize("command", [["list"], ["search", "00ff", "--all"], ["duplicates"]])
def test_tables_fit_a_terminal_and_stay_whole_in_a_pipe(run, monkeypatch, command):
    folder = "/srv/archive/" + "some rather long folder/" * 3
    names = [f"{folder}{part}/2019/a summer by the sea/日本語の写真/IMG_0042.jpg" for part in ("old", "new")]
    with fpdb.create("db", fpdb.Bits(16)) as db:
        db.add_many(names, ["00ff"] * 2, [{"note": "words " * 40}] * 2)
    arguments = [command[0], "db", *command[1:]]
    assert all(name in run(*arguments).out for name in names)

    monkeypatch.setenv("COLUMNS", "80")
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    shown = run(*arguments).out
    assert max(map(fitting.width_of, shown.splitlines())) <= 80
    assert shown.count("IMG_0042.jpg") >= 2 and "/old/" in shown and "/new/" in shown


def test_a_word_of_a_printed_command_is_quoted_for_the_platform(monkeypatch):
    texts = ["C:\\My Music\\", '{"year": "a\\"b"}', "it's here", ""]
    monkeypatch.setattr(wording, "os", SimpleNamespace(name="posix"))
    assert shlex.split(" ".join(map(wording.shell_word, texts))) == texts
    monkeypatch.setattr(wording, "os", SimpleNamespace(name="nt"))
    assert " ".join(map(wording.shell_word, texts)) == subprocess.list2cmdline(texts)
    assert list(map(wording.shell_word, ["year>=2020", "C:\\Music"])) == ['"year>=2020"', "C:\\Music"]
