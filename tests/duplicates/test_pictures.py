"""Which pictures are copies, and which copy stays."""

import functools
import shutil

import numpy as np
import pytest
from PIL import Image, ImageDraw, ImageEnhance, ImageFont

import fpdb
from fpdb.duplicates import disk
from fpdb.kinds.images.grading import PictureGrader

SIZE = 320, 240


@functools.cache
def photo(seed):
    """Noise that has as much contrast at each scale, down to the pixels."""
    rng = np.random.default_rng(seed)
    layers = [
        rng.integers(0, 256, (3 * n, 4 * n, 3 if n < 20 else 1), np.uint8) for n in (1, 2, 5, 12, 30, 80)
    ]
    layers = [Image.fromarray(each.squeeze()).convert("RGB").resize(SIZE) for each in layers]
    return Image.fromarray(np.mean(layers, axis=0).astype(np.uint8))


def printed(text, colour="black"):
    picture = photo(0).copy()
    draw = ImageDraw.Draw(picture)
    draw.rectangle((20, 100, 120, 125), "white")
    draw.text((24, 104), text, colour, ImageFont.load_default(13))
    return picture


def taken(moment, subsecond="00"):
    exif = Image.Exif()
    exif.get_ifd(0x8769).update({0x9003: f"2024:05:01 12:00:{moment}", 0x9291: subsecond})
    return exif


def grade(keeper, other):
    return PictureGrader().by_files(*(disk.examined(f"files/{name}", {}) for name in (keeper, other))).grade


def test_smaller_and_coarser_copies_are_dropped_for_the_original(decide):
    photo(0).resize((160, 120)).save("files/a-half.png")
    photo(0).save("files/b-coarse.jpg", quality=35)
    photo(0).save("files/c.webp", quality=60)
    photo(0).save("files/d-stripped.jpg", quality=92)
    photo(0).save("files/e-original.jpg", quality=92, exif=taken(10))
    photo(0).crop((0, 0, 310, 240)).save("files/f-cropped.jpg", quality=80)
    photo(1).save("files/other.jpg")
    copies = ["a-half.png", "b-coarse.jpg", "c.webp", "d-stripped.jpg"]
    assert decide(fpdb.Images()) == (["e-original.jpg"], copies, ["f-cropped.jpg"])
    assert decide(fpdb.Images(), prefer="shortest-name")[0] == ["c.webp"]


def test_a_copy_that_only_seems_better_never_replaces_its_original(decide):
    photo(0).save("files/original.jpg", quality=75)
    with Image.open("files/original.jpg") as original:
        original.save("files/a.png")
        original.save("files/b.jpg", quality=82)
        original.save("files/c.jpg", quality=100)
        original.save("files/d.webp", quality=80)
        original.resize((480, 360)).save("files/enlarged.jpg", quality=90)
    assert decide(fpdb.Images()) == (
        ["original.jpg"],
        ["a.png", "b.jpg", "c.jpg", "d.webp"],
        ["enlarged.jpg"],
    )


def test_a_copy_that_was_turned_by_its_tag_is_the_same():
    exif = Image.Exif()
    exif[0x0112] = 6
    photo(0).transpose(Image.Transpose.ROTATE_90).save("files/tagged.jpg", quality=95, exif=exif)
    photo(0).resize((200, 150)).save("files/upright.jpg")
    assert grade("tagged.jpg", "upright.jpg") == "same"


@pytest.mark.parametrize(
    ("edit", "size"),
    [
        (lambda: printed("1,963.15"), SIZE),
        (lambda: printed("1,963.15"), (256, 192)),
        (lambda: printed("1,968.15", "red"), SIZE),
        (lambda: printed("1,968.15").convert("L"), SIZE),
        (lambda: ImageEnhance.Brightness(printed("1,968.15")).enhance(1.05), (256, 192)),
    ],
    ids=["a digit", "a digit, smaller", "red figures", "grey", "brighter"],
)
def test_a_small_edit_is_no_copy(edit, size):
    printed("1,968.15").save("files/a.png")
    printed("1,968.15").resize(size).save("files/copy.jpg", quality=80)
    edit().resize(size).save("files/edit.jpg", quality=80)
    assert (grade("a.png", "copy.jpg"), grade("a.png", "edit.jpg")) == ("same", "related")


def test_shots_of_a_burst_are_told_apart_by_their_noise_or_their_time():
    for shot in (0, 1):
        noise = np.random.default_rng(shot).normal(0, 2.5, (*SIZE[::-1], 1))
        Image.fromarray((photo(0) + noise).round().astype(np.uint8)).save(
            f"files/noise{shot}.jpg", quality=92
        )
        photo(0).save(f"files/time{shot}.jpg", exif=taken(10, f"{shot}5"))
    assert grade("noise0.jpg", "noise1.jpg") == grade("time0.jpg", "time1.jpg") == "related"


def test_every_page_counts():
    for name, last, compression in [("a", 1, "raw"), ("b", 1, "tiff_lzw"), ("c", 2, "raw")]:
        photo(0).copy().save(
            f"files/{name}.tif", save_all=True, append_images=[photo(last).copy()], compression=compression
        )
    photo(0).save("files/first.png")
    assert [grade("a.tif", other) for other in ("b.tif", "c.tif", "first.png")] == [
        "same",
        "related",
        "related",
    ]


def test_what_the_shown_pixels_leave_out_is_not_lost():
    picture = printed("")
    picture.save("files/plain.png")
    picture.putalpha(picture.convert("L").point(lambda level: 255 * (level < 255)))
    picture.save("files/transparent.png")
    printed("").save("files/motion.jpg", quality=90, comment=b'GCamera:MotionPhoto="1"')
    levels = np.asarray(photo(0).convert("L"), np.uint16) << 8
    for fine in (1, 2):
        Image.fromarray(levels + np.uint16(fine)).save(f"files/deep{fine}.png")
    assert grade("plain.png", "transparent.png") == grade("plain.png", "motion.jpg") == "related"
    assert grade("deep1.png", "deep2.png") == "related"


def test_a_raw_file_and_its_jpeg_are_both_kept():
    photo(0).save("files/a.jpg")
    photo(0).save("files/a.nef", "TIFF")
    with fpdb.create("db", fpdb.Images()) as db:
        db.add_many(["files/a.jpg", "files/a.nef"], [photo(0)] * 2)
        (group,) = db.duplicates()
    assert (sorted(group.keep), group.drop) == (group.names, [])


def test_blank_files_are_dropped_only_if_identical_or_equal_in_every_pixel(decide):
    blank = Image.new("RGB", SIZE, "white")
    blank.save("files/a.png")
    shutil.copy("files/a.png", "files/a copy.png")
    blank.putpixel((5, 5), (250, 250, 250))
    blank.save("files/dot.png")
    assert decide(fpdb.Images())[1] == ["a copy.png"]


def test_pictures_without_files_are_dropped_only_if_their_fingerprints_are_equal():
    with fpdb.create("db", fpdb.Images()) as db:
        db.add_many(range(3), [photo(0), photo(0), photo(0).resize((200, 150))])
        (group,) = db.duplicates()
    assert (group.names, group.drop) == ([0, 1, 2], [1])
