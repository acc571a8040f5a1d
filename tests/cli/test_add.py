import io
import os
import shutil
import signal
from pathlib import Path

import pytest
import synth
from systems import CAN_LINK, WINDOWS, file_name, links

import fpdb
from fpdb.ingest import workers


def base_names(items):
    return sorted(os.path.basename(name) for name in items)


def test_a_folder_gives_its_tracks_with_their_tags_and_nothing_else(run, music, stored):
    assert "3 added" in run("add", "db", "music").err
    items = stored()
    assert list(items) == [str(music / name) for name in ("one.flac", "two.wav", "more/three.wav")]
    tags = {"title": "One", "artist": "Nina", "album": "Live", "duration": 20.0}
    assert tags.items() <= items[str(music / "one.flac")].items()


def test_unchanged_files_are_skipped_and_changed_ones_replaced(run, music, stored):
    run("add", "db", "music")
    run("metadata", "db", "music/two.wav", "--set", "rating:=5")
    synth.write(music / "two.wav", synth.music(4, 10))
    counts = run("add", "db", music, "music/two.wav", "--json").records[0]
    assert counts == {"added": 0, "replaced": 1, "unchanged": 2, "pruned": 0, "skipped": 3, "failed": 0}
    assert {"duration": 10.0, "rating": 5}.items() <= stored()[str(music / "two.wav")].items()
    assert run("add", "db", "music", "--force", "--json").records[0]["replaced"] == 3


def test_unreadable_files_are_named_and_the_rest_go_in(run, music, stored):
    (music / "broken.mp3").write_bytes(b"not sound" * 100)
    if CAN_LINK:
        (music / "lost.mp3").symlink_to("nowhere")
    errors = run("add", "db", "music", "absent.wav", status=1).err
    assert "broken.mp3 cannot be decoded" in errors and "absent.wav" in errors
    assert ("lost.mp3" in errors) == CAN_LINK
    assert len(stored()) == 3


def test_a_file_of_another_kind_is_pointed_to_another_database(run, music):
    run("add", "db", "music/two.wav")
    assert "holds audio, but music/cover.jpg is an image" in run("add", "db", "music/cover.jpg", status=1).err
    assert "holds audio" in run("add", "db", "music", "--kind", "images", status=2).err


def test_a_mistaken_command_leaves_no_database(run):
    Path("empty").mkdir()
    Path("bad.mp3").write_text("no")
    for path in ("absent", "empty", "bad.mp3"):
        assert path in run("add", "db", path, status=1).err
        assert not Path("db").exists()


def test_swapped_arguments_harm_no_files(run, music):
    before = sorted(music.rglob("*"))
    run("add", "music", "db", status=1)
    run("add", "music/one.flac", "music/two.wav", status=1)
    assert sorted(music.rglob("*")) == before


@links
def test_links_keep_their_names_and_loops_end(run, music, stored, tmp_path):
    synth.write(tmp_path / "elsewhere" / "four.wav", synth.music(4, 5))
    synth.write(tmp_path / "outside.wav", synth.music(4, 5))
    targets = {
        "loop": ".",
        "up": "..",
        "self": "self",
        "alias": "more",
        "far": "../elsewhere",
        "link.wav": "two.wav",
    }
    for name, target in targets.items():
        (music / name).symlink_to(target)
    if not WINDOWS:
        os.mkfifo(music / "pipe.wav")
    run("add", "db", "music")
    names = {"one.flac", "two.wav", "more/three.wav", "link.wav", "far/four.wav"}
    assert set(stored()) == {str(music / name) for name in names}


def test_media_without_a_suffix_is_known_by_its_content(run, music, stored):
    (music / "two.wav").rename(music / "Vol. 2")
    run("add", "db", "music")
    assert "Vol. 2" in base_names(stored())


def test_any_name_is_stored_found_and_removed(run, stored, tmp_path):
    names = list(map(file_name, ["日本語", "100%d: a\nb", "-dash", "http:x", "caf\udce9"]))
    names.append("/".join(["x" * 200] * 4))
    paths = [
        synth.write(tmp_path / "in" / f"{name}.wav", synth.music(seed, 4)) for seed, name in enumerate(names)
    ]
    run("add", "db", "in")
    answers = run("search", "db", "--json", *paths).records
    assert [answer["matches"][0]["name"] for answer in answers] == list(map(str, paths))
    assert len(run("list", "db").out.splitlines()) == 1 + len(names)
    shutil.rmtree("in")
    run("remove", "db", *paths)
    assert not stored()


def test_ctrl_c_keeps_what_was_read_and_the_next_run_resumes(run, music, stored, monkeypatch):
    def interrupted(*arguments):
        yield next(outcomes(*arguments))
        raise KeyboardInterrupt

    outcomes = workers.outcomes
    with monkeypatch.context() as patch:
        patch.setattr(workers, "outcomes", interrupted)
        run("add", "db", "music", status=130)
    assert base_names(stored()) == ["one.flac"]
    assert "2 added, 1 unchanged" in run("add", "db", "music").err


def test_prune_drops_what_is_gone_from_the_given_folders_only(run, music, stored, tmp_path):
    other = synth.write(tmp_path / "music2" / "four.wav", synth.music(4, 5))
    run("add", "db", "music", "music2")
    with fpdb.open("db") as db:
        db.add(str(music / "never a file"), (synth.music(5, 5), synth.RATE))
    shutil.rmtree(music / "more")
    other.unlink()
    assert "1 pruned" in run("add", "db", "music", "--prune").err
    assert base_names(stored()) == ["four.wav", "never a file", "one.flac", "two.wav"]


@pytest.mark.parametrize("drive", ["music", "music/more"])
@pytest.mark.parametrize("leaves", ["an empty folder", pytest.param("a broken link", marks=links)])
def test_prune_keeps_what_is_on_an_unmounted_drive(run, music, stored, drive, leaves):
    run("add", "db", "music")
    shutil.rmtree(drive)
    os.mkdir(drive) if leaves == "an empty folder" else os.symlink("/nowhere/at/all", drive)
    run("add", "db", "music", "--prune", status=int(drive == "music" and leaves == "a broken link"))
    assert len(stored()) == 3


def test_settings_are_given_once_and_never_silently_ignored(run):
    Path("a.txt").write_text("00ff00ff00ff00ff\n")
    run("add", "db", "a.txt", "--index", "sample-hash", "--key-bits", 12, "--tables", 5)
    with fpdb.open("db") as db:
        assert db.kind == fpdb.Bits(64, fpdb.SampleHash(12, 5))
    run("add", "db", "a.txt", "--tables", 5)
    assert "reindex" in run("add", "db", "a.txt", "--tables", 6, status=2).err
    assert "--method does not apply" in run("add", "new", "a.txt", "--method", "waveprint", status=2).err
    assert "also needs" in run("add", "new", "a.txt", "--index", "weak-bits", status=2).err


def test_ctrl_c_inside_the_decoder_stores_no_cut_off_track(run, music, monkeypatch):
    class Interrupted(io.FileIO):
        def read(self, size):
            if self.tell() > 200_000:
                signal.raise_signal(signal.SIGINT)
            return super().read(size)

    monkeypatch.setattr("fpdb.media.decode.open", Interrupted, raising=False)
    run("add", "db", "music/two.wav", status=130)
    assert not Path("db").exists()
