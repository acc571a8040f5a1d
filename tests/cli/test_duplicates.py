from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import synth
from PIL import Image

NASTY = "<img src=x onerror=alert(1)> & 'copy'.jpg"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.sources, self.text = [], ""
        self.feed(Path(path).read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.sources += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def picture(seed):
    blobs = np.random.default_rng(seed).integers(0, 256, (6, 8, 3), np.uint8)
    return Image.fromarray(blobs).resize((400, 300), Image.Resampling.BICUBIC)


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


def test_the_page_is_self_contained_and_names_stay_text(run):
    Path("photos").mkdir()
    picture(1).save("photos/a.png")
    picture(1).resize((200, 150)).save(f"photos/{NASTY}")
    picture(2).save("photos/other.png")
    run("add", "db", "photos")
    Path("photos/a.png").unlink()
    run("duplicates", "db", "--html", "report.html")
    page = Page("report.html")
    assert sorted(source.partition(";")[0] for source in page.sources) == [
        "data:image/jpeg",
        "data:image/png",
    ]
    assert (
        NASTY in page.text and "200 \N{MULTIPLICATION SIGN} 150" in page.text and "other.png" not in page.text
    )
