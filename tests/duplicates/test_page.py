"""The page in a real browser. The test is skipped where none is installed."""

import os
from pathlib import Path

import browser
import pytest

from fpdb.cli import main

NAMES = ["a.txt", "b \"<b>'%41.txt", "caf\udce9\n.txt"]


@pytest.mark.skipif(not browser.PROGRAM, reason="needs Chromium")
def test_the_user_ticks_items_and_saves_the_list():
    for time, name in enumerate(NAMES):
        Path("files", name).write_text("</blockquote><script>document.title = 'run'</script> some more words")
        os.utime(Path("files", name), (time, time))
    Path("crowd.txt").write_text("one and the same line of text\n" * 70)
    assert main(["add", "db", "files"]) == main(["add", "db", "crowd.txt", "--lines"]) == 0
    assert main(["duplicates", "db", "--html", "page.html"]) == 0
    paths = [os.fsencode(os.path.abspath(f"files/{name}")) for name in NAMES]
    rows = [os.fsencode(os.path.abspath(f"crowd.txt#{row}")) for row in range(1, 70)]

    def box(place):
        return f"section figure:nth-child({place}) input"

    with browser.Browser(".") as page:
        page.open("page.html")
        assert page.value("document.title") == "Duplicates in db"
        assert page.value("document.querySelector('output').value").startswith("71 ticked")
        assert page.download("#nul").split(b"\0") == [*paths[1:], *rows, b""]

        page.click("#lines")  # A name has a line break.
        assert "separate the names" in page.value("document.getElementById('problem').textContent")
        page.click(box(1))
        page.click("#nul")
        assert "nothing of group 1" in page.value("document.getElementById('problem').textContent")
        page.click(box(3))
        assert page.download("#lines").split(b"\n") == [*paths[:2], *rows, b""]

        page.open("page.html")
        ticks = "[...document.querySelectorAll('section:first-child input')].map((box) => box.checked)"
        assert page.value(ticks) == [True, True, False]
        page.click("#reset")
        assert page.value(ticks) == [False, True, True]
        assert page.complaints() == []
