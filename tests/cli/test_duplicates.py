from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import synth

NASTY = "<img src=x onerror=alert(1)> & 'copy'.jpg"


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
