"""Sets, pictures, audio and covers, from files that only the client can see."""

import dataclasses
import io
import json
from pathlib import Path

import numpy as np
import pytest
import synth
from PIL import Image

import fpdb
from fpdb.cli import main


@pytest.fixture(autouse=True)
def private_folder(tmp_path, monkeypatch):
    """Relative paths now mean nothing to the nodes."""
    monkeypatch.chdir(tmp_path)


def test_sets(twins, monkeypatch):
    random = np.random.default_rng(0)
    sets = [random.integers(0, 3000, 40).tolist() for _ in range(300)]
    sets += [tokens[5:] for tokens in sets[:20]]
    queries = [tokens[:-6] for tokens in sets[:50]]
    embedded, sharded = both = twins(fpdb.Sets())
    for db in both:
        db.add_many(range(len(sets)), map(iter, sets))
    assert sharded.search_many(queries, k=None) == embedded.search_many(queries, k=None)
    assert sharded.duplicates() == embedded.duplicates() != []
    assert sharded.tune() == embedded.tune()

    monkeypatch.setattr("fpdb.cluster.scratch.SAMPLE", fpdb.store.Size(100, 1 << 30))
    assert sharded.tune(queries, dry_run=True).figures_after["items_measured"] in range(100, 103)

    sharded._configure(fpdb.Sets(threshold=0.5, tables=40, key_hashes=2), [0])
    assert sharded.search(iter(queries[30]))[0].name == 30
    assert sharded.search(iter(queries[31]))[0].name == 31


def test_pictures(twins):
    random = np.random.default_rng(0)
    names = [f"{number}.png" for number in range(12)]
    for name in names:
        picture = Image.fromarray(random.integers(0, 256, (9, 12, 3), np.uint8)).resize((240, 180), 3)
        picture.save(name)
        picture.resize((160, 120)).save(name + ".jpg", quality=40)
    copies = [name + ".jpg" for name in names]
    embedded, sharded = both = twins(fpdb.Images())
    for db in both:
        db.add_many(names, names)
    found = sharded.search_many([*copies, np.asarray(picture), picture])
    assert [matches[0].name for matches in found] == [*names, name, name]
    assert found[:12] == embedded.search_many(copies)
    for db in both:
        db.add_many(copies[:4], copies[:4])
    assert sharded.duplicates() == embedded.duplicates() != []


def test_audio(twins, monkeypatch):
    tracks = [synth.music(seed) for seed in range(6)]
    names = [str(synth.write(f"{seed}.wav", track)) for seed, track in enumerate(tracks)]
    clips = [(synth.with_noise(synth.excerpt(track, 7, 5), 10), synth.RATE) for track in tracks]
    unrelated = synth.music(99)
    embedded, sharded = both = twins(fpdb.Audio())
    for db in both:
        db.add_many(names, names)
    assert [sharded[name] for name in names] == [embedded[name] for name in names]

    found = sharded.search_many([*clips, (unrelated, synth.RATE)])
    assert [[match.name for match in matches] for matches in found] == [*([name] for name in names), []]
    for (ours,), (theirs,) in zip(found[:6], embedded.search_many(clips), strict=True):
        assert (ours.offset, ours.score) == pytest.approx((theirs.offset, theirs.score), abs=0.03)
    thresholds = [account["threshold"] for account in sharded.explain(clips[0])["shards"]]
    assert thresholds == [embedded.explain(clips[0])["threshold"]] * 2

    day = np.concatenate([unrelated, *(synth.excerpt(track, 3, 9) for track in tracks[:5]), unrelated])
    stream = io.BytesIO(synth.write("day.wav", day).read_bytes())
    ours, theirs = list(sharded.monitor(stream)), list(embedded.monitor("day.wav"))
    assert [each.name for each in ours] == [each.name for each in theirs] == names[:5]
    for one, other in zip(ours, theirs, strict=True):
        assert (one.start, one.end) == pytest.approx((other.start, other.end), abs=0.3)
    with pytest.raises(FileNotFoundError, match="night"):
        list(sharded.monitor("night.wav"))

    monkeypatch.setattr("fpdb.cluster.scratch.SAMPLE", fpdb.store.Size(2, 1 << 30))
    figures = sharded.tune([*zip(names[:2], clips, strict=False), *clips[2:4]], dry_run=True).figures_after
    assert (figures["samples"], figures["recall"]) == (4, 1)

    for db in both:
        db.add("again", (synth.with_noise(tracks[0], 20), synth.RATE))
    assert [group.names for group in sharded.duplicates()] == [[names[0], "again"]]

    # What a task raises and warns of reaches the caller, with the name of the file.
    synth.write("silent.wav", np.zeros(synth.RATE * 2, np.float32))
    with pytest.warns(fpdb.DecodingWarning, match="silent.wav is only silence"):
        sharded.add_many(["silent"], ["silent.wav"])
    with open("text.mp3", "w") as file:
        file.write("no sound")
    with pytest.raises(ValueError, match=r"^text\.mp3 cannot be decoded"):
        sharded.add_many(["fine", "text"], [names[0], "text.mp3"])
    assert "fine" not in sharded


def test_waveprint(twins):
    tracks = [synth.music(seed) for seed in range(4)]
    day = np.concatenate([synth.excerpt(track, 2, 15) for track in tracks]), synth.RATE
    clip = synth.excerpt(tracks[2], 4, 10), synth.RATE
    embedded, sharded = both = twins(fpdb.Audio("waveprint"))
    for db in both:
        db.add_many(range(4), [(track, synth.RATE) for track in tracks])
    assert sharded.search_many([clip]) == embedded.search_many([clip]) != [[]]
    assert [each.name for each in sharded.monitor(day)] == [0, 1, 2, 3]


def test_covers(twins):
    tracks = [(synth.music(seed, 45), synth.RATE) for seed in range(4)]
    cover = synth.music(2, 45, tempo=1.1, pitch=2 ** (2 / 12)), synth.RATE
    embedded, sharded = both = twins(fpdb.Covers())
    for db in both:
        db.add_many(range(4), tracks)
    assert sharded.search(cover) == embedded.search(cover)
    assert [(match.name, match.semitones) for match in sharded.search(cover)] == [(2, 2)]


def test_a_kind_that_only_the_client_defines(twins, path, monkeypatch):
    monkeypatch.setattr(fpdb.kinds, "defined_by_users", {})
    stop_words = {"the"}

    @dataclasses.dataclass(frozen=True)
    class Words(fpdb.CustomKind):
        label = "words"
        shortest: int = 1

        def extract(self, value):
            return " ".join(word for word in value.split() if word not in stop_words).encode()

        def keys(self, fingerprint):
            return [word for word in fingerprint.split() if len(word) >= self.shortest]

        def score(self, query, stored):
            ours, theirs = set(query.split()), set(stored.split())
            return len(ours & theirs) / len(ours | theirs)

    score = Words.score
    texts = ["the quick brown fox", "a lazy dog", "one quick brown fox", "green ideas sleep"]
    embedded, sharded = both = twins(Words(3))
    for db in both:
        db.add_many(range(4), texts)
    assert [match.name for match in sharded.search("quick brown fox", k=None)] == [0, 2]
    assert sharded.search_many(texts, k=None) == embedded.search_many(texts, k=None)
    assert sharded.duplicates() == embedded.duplicates() != []
    assert sharded.check().ok and sharded.kind == Words(3) and Words.score is score

    fpdb.kinds.defined_by_users.clear()
    with pytest.raises(fpdb.Error, match=r"holds 'words'.*define its class"):
        fpdb.cluster.open(path)


def test_the_command(nodes, path, capsys, monkeypatch):
    for seed in range(3):
        synth.write(f"music/{seed}.wav", synth.music(seed))
    synth.write("clip.wav", synth.excerpt(synth.music(1), 7, 5))
    Path("music/broken.wav").write_text("no sound")
    with monkeypatch.context() as patch:
        patch.delattr(fpdb.Audio, "_extract")  # so that only the nodes can
        assert main(["add", str(path), "music", "--ray", nodes.address, "--shards", "2"]) == 1
    assert "broken.wav cannot be decoded" in capsys.readouterr().err
    assert [len(list((disk / path.name).glob("shard-*"))) for disk in nodes.disks] == [1, 1]
    assert main(["search", str(path), "clip.wav", "gone.wav", "--ray", nodes.address, "--json"]) == 1
    answers = {each["query"]: each for each in map(json.loads, capsys.readouterr().out.splitlines())}
    assert answers["clip.wav"]["matches"][0]["name"].endswith("music/1.wav")
    assert "does not exist" in answers["gone.wav"]["error"]
    Path("music/0.wav").rename("music/moved.wav")
    with fpdb.cluster.open(path, nodes.address) as db:
        summary = db.add_files("music", exclude="broken.*", prune=True)
    assert (summary.added, summary.unchanged, summary.pruned, summary.failed) == (1, 2, 1, 0)


def test_lists_and_texts_are_added_to_shards(nodes, path):
    Path("rows.csv").write_text("id,text\n1,an old red car\n2,a new blue bicycle\n")
    Path("late.csv").write_text("id,text\n3,a green van\n4,too,many cells\n")
    for name in "ab":
        Path(f"{name}.txt").write_text(f"the letter {name} in a file")
    with fpdb.cluster.create(path, fpdb.Sets(), 2, nodes.address) as db:
        summary = db.add_files(["rows.csv", "late.csv", "a.txt", "b.txt"])
        assert (summary.added, summary.failed, len(db)) == (4, 1, 4)
        assert db.search(fpdb.shingles("An old, red car"))[0].name == "1"
