#!/usr/bin/env python3
"""How large the page of duplicates is with thousands of groups, and how soon Chromium has loaded it.

Usage: python -m tools.benchmarks.duplicates_page [--groups N] [--screenshot FILE.png]

The pictures are drawn here. With --screenshot it shows a few real groups instead, as docs/duplicates.md does.
"""

import argparse
import base64
import contextlib
import os
import shutil
import tempfile
import time
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

import fpdb
from fpdb.cli import main as command
from fpdb.duplicates import page
from tests.browser import Browser


def landscape(seed: int, width: int = 1600, height: int = 1200) -> Image.Image:
    """Ridges that fade into an evening sky, with a photograph's grain."""
    rng = np.random.default_rng(seed)
    rows = np.linspace(0, 1, height)[:, None, None]
    haze, rock = np.array([250, 200, 150]) - rng.uniform(0, 50, 3), rng.uniform(15, 70, 3)
    pixels = np.tile(
        np.array([60, 110, 190]) * (1 - 1.8 * rows).clip(0) + haze * (1.8 * rows).clip(0, 1), (1, width, 1)
    )
    for depth in np.linspace(0.25, 1, 5):
        ridge = rng.normal(0, 0.004, width).cumsum()
        below = rows[..., 0] > 0.25 + 0.55 * depth + ridge - ridge.mean()
        pixels[below] = haze + (rock - haze) * depth
    return Image.fromarray((pixels + rng.normal(0, 3, (height, width, 1))).clip(0, 255).astype(np.uint8))


def receipt(amount: str) -> Image.Image:
    screen = Image.new("RGB", (600, 450), "white")
    draw = ImageDraw.Draw(screen)
    draw.rectangle((0, 0, 600, 90), (10, 92, 194))
    draw.ellipse((250, 130, 350, 230), (34, 170, 68))
    for top, text, size in [
        (45, "Payment sent", 36),
        (290, amount, 44),
        (360, "Thank you for your order", 24),
    ]:
        draw.text((300, top), text, "white" if top < 90 else "black", ImageFont.load_default(size), "mm")
    return screen


def screenshot(target: Path) -> None:
    for folder in ("Camera", "Chats", "Screenshots"):
        os.mkdir(folder)
    (hills := landscape(3)).save("Camera/IMG_0412.jpg", quality=93)
    hills.resize((800, 600)).save("Chats/hills.jpg", quality=70)
    hills.crop((300, 150, 1600, 1000)).save("Chats/wallpaper.jpg", quality=85)
    shutil.copy("Camera/IMG_0412.jpg", "Camera/IMG_0412 copy.jpg")
    receipt("$1,968.15").save("Screenshots/March.png")
    receipt("$1,963.15").save("Screenshots/April.png")
    command(["add", "photos.fpdb", "."])
    command(["duplicates", "photos.fpdb", "--html", "page.html"])
    # The name of the temporary folder would only distract.
    Path("page.html").write_bytes(Path("page.html").read_bytes().replace(os.getcwdb(), b"~/Pictures"))
    with Browser(".") as browser:
        browser.open("page.html")
        browser.value("Promise.all([...document.images].map((image) => image.decode()))")
        shot = browser.call("Page.captureScreenshot", captureBeyondViewport=True)
    target.write_bytes(base64.b64decode(shot["data"]))


def many_groups(count: int) -> None:
    """The groups are made up, and a few files have many names each."""
    kind, pairs = fpdb.Images(), [(f"{number}a.jpg", f"{number}b.jpg") for number in range(count)]
    details = {"coverage": 1.0, "query_coverage": 1.0}
    for seed in range(10):
        landscape(seed, 640, 480).save(f"{seed}.jpg")
    fingerprints = [kind.fingerprint(f"{seed}.jpg") for seed in range(10)]
    with fpdb.create("db", kind) as db:
        with db.transaction() as transaction:
            for number, names in enumerate(pairs):
                for name in names:
                    os.link(f"{number % 10}.jpg", name)
                    transaction.add(name, fingerprints[number % 10], fingerprints[number % 10].facts)
        groups = [fpdb.Group([a, b], [fpdb.Pair(a, b, 1, details, "same")], [a], [b]) for a, b in pairs]
        started = time.perf_counter()
        page.write("page.html", "db", "", db, groups, lambda name: "", 1, lambda done, total: None)
    seconds, megabytes = time.perf_counter() - started, os.path.getsize("page.html") / 1e6
    print(f"{count:,} groups: {megabytes:.0f} MB, written in {seconds:.1f} s")
    drawn = "new Promise((done) => requestAnimationFrame(() => setTimeout(done)))"
    with Browser(".") as browser:
        Path("empty.html").touch()
        browser.open("empty.html")
        steps = {
            "Loading": lambda: browser.open("page.html"),
            "Scrolling to the end": lambda: browser.value("scrollTo(0, document.body.scrollHeight)"),
            "Ticking a box": lambda: browser.click(f"[id='{count}'] .drop input"),
            "Saving the list": lambda: browser.download("#nul"),
        }
        for title, step in steps.items():
            started = time.perf_counter()
            step()
            browser.value(drawn)
            print(f"{title}: {time.perf_counter() - started:.2f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--groups", type=int, default=5_000)
    parser.add_argument("--screenshot", type=lambda path: Path(path).absolute())
    args = parser.parse_args()
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as work, contextlib.chdir(work):
        if args.screenshot:
            screenshot(args.screenshot)
        else:
            many_groups(args.groups)


if __name__ == "__main__":
    main()
