import re
import shlex
from pathlib import Path

import click
import pytest

from fpdb.cli import app

MANUAL = (Path(__file__).parents[2] / "docs" / "command.md").read_text()
COMMANDS = {name: app.commands.get_command(None, name) for name in app.MODULES}


def flags(command):
    options = (parameter for parameter in command.params if isinstance(parameter, click.Option))
    return {flag for option in options for flag in option.opts + option.secondary_opts}


def flags_in(text):
    return set(re.findall(r"(?<![\w-])(--[a-z][a-z-]*|-[a-z0])(?![\w-])", text))


def section(title):
    found = re.search(rf"^(#+) {title}\n(.*?)(?=^##+ |\Z)", MANUAL, re.M | re.S)
    assert found, f"docs/command.md has no section {title!r}"
    return found[2]


def required(name):
    """Arguments that get a command as far as opening the database."""
    arguments = [each for each in COMMANDS[name].params if isinstance(each, click.Argument)]
    return ["db", *(["x"] * (len(arguments) - 1))] if arguments else ["--items", "9", "--error-rate", "0.1"]


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_and_flag_is_documented(name):
    command, own = COMMANDS[name], section(name)
    linked = [title for title in ("Lists", "Settings") if f"(#{title.lower()})" in own]
    assert flags(command) <= flags_in(own + section("Common options") + "".join(map(section, linked)))
    assert all(parameter.help for parameter in command.params if isinstance(parameter, click.Option))
    assert f"fpdb {name} " in command.help


def test_no_released_flag_is_lost():
    for line in (Path(__file__).parents[1] / "fixtures" / "flags.txt").read_text().splitlines():
        name, *released = line.split()
        assert set(released) <= flags(COMMANDS[name]), name


def test_the_manual_has_no_flag_that_does_not_exist():
    prose = re.sub(r"```.*?```", "", MANUAL, flags=re.S)
    assert flags_in(prose) <= set().union(*map(flags, COMMANDS.values()), ["-m", "--help", "--version"])


def test_every_example_parses(run):
    texts = [*re.findall(r"```.*?```", MANUAL, re.S), *(command.help for command in COMMANDS.values())]
    examples = [line for text in texts for line in re.findall(r"(?:^\s*|\| )fpdb ([^|>#\n]*)", text, re.M)]
    assert len(examples) > 2 * len(COMMANDS)
    for example in examples:
        name, *arguments = shlex.split(example)
        COMMANDS[name].make_context(name, arguments)


@pytest.mark.parametrize("name", COMMANDS)
def test_wrong_usage_exits_with_2(run, name):
    assert "Missing" in run(name, status=2).err
    assert "--bogus" in run(name, *required(name), "--bogus", status=2).err
    assert "Example" in run(name, "--help").out
    for parameter in COMMANDS[name].params:
        for value in ("nan", "-1", "x", "1e400") if parameter.type.name in ("N", "X") else ():
            assert parameter.opts[-1] in run(name, *required(name), parameter.opts[-1], value, status=2).err
    assert not list(Path().iterdir())


@pytest.mark.parametrize(
    "name", [name for name in COMMANDS if name not in ("add", "import", "merge", "plan")]
)
def test_a_missing_or_foreign_database_is_named_and_left_alone(run, name):
    assert "db" in run(name, *required(name), status=1).err
    assert not list(Path().iterdir())
    Path("db").write_text("precious")
    assert "db" in run(name, *required(name), status=1).err
    assert Path("db").read_text() == "precious"


def test_a_misspelt_command_gets_a_suggestion(run):
    assert "Did you mean search?" in run("serach", status=2).err
    assert "Commands:" in run(status=2).err


def test_the_version_is_shown(run):
    assert re.fullmatch(r"fpdb (\d.*|\(not installed\))\n", run("--version").out)
