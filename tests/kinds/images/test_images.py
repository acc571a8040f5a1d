import hashlib
import io

import numpy as np
import pytest
from pictures import coded, drawing, photograph
from PIL import Image, ImageDraw, ImageEnhance, ImageFilter, ImageFont, ImageOps

import fpdb
from fpdb import Images, kinds

ORIGINALS = {f"{make.__name__} {seed}": (make, seed) for make in (photograph, drawing) for seed in range(20)}


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    with fpdb.create(tmp_path_factory.mktemp("images") / "db", Images()) as db:
        db.add_many(list(ORIGINALS), [make(seed) for make, seed in ORIGINALS.values()])
        yield db


@pytest.fixture
def db(tmp_path):
    with fpdb.create(tmp_path / "db", Images()) as db:
        yield db


def captioned(image):
    font = ImageFont.load_default(image.width // 6)
    ImageDraw.Draw(image).text((10, 20), "A CAPTION", "white", font, stroke_width=2, stroke_fill="black")
    return image


def cropped(image):
    return image.crop((0.07 * image.width, 0.02 * image.height, 0.98 * image.width, 0.93 * image.height))


CHANGES = {
    "jpeg": lambda image: coded(image, quality=15),
    "thumbnail": lambda image: image.reduce(3),
    "stretched": lambda image: image.resize((500, 200)),
    "grey": lambda image: image.convert("L"),
    "blurred": lambda image: image.filter(ImageFilter.GaussianBlur(2)),
    "faded": lambda image: ImageEnhance.Contrast(image).enhance(0.7),
    "captioned": captioned,
    "cropped": cropped,
    "letterboxed": lambda image: coded(ImageOps.expand(image, (0, 41), "black"), quality=90),
    "white pillars": lambda image: ImageOps.expand(image, (50, 0), "white"),
    "framed": lambda image: ImageOps.expand(image, 23, "navy"),
} | {turn.name: lambda image, turn=turn: image.transpose(turn) for turn in Image.Transpose}


def names(matches):
    return [match.name for match in matches]


@pytest.mark.parametrize("change", CHANGES)
def test_copies_are_found_and_unrelated_pictures_are_not(library, change):
    for name in ("photograph 0", "photograph 1", "drawing 0", "drawing 1"):
        make, seed = ORIGINALS[name]
        assert names(library.search(CHANGES[change](make(seed)), k=None)) == [name]
        assert library.search(CHANGES[change](make(100 + seed))) == []


@pytest.mark.parametrize("change", ["grey", "captioned", "cropped", "letterboxed", "ROTATE_90"])
def test_original_finds_its_stored_copy(db, change):
    db.add("copy", CHANGES[change](photograph(2)))
    assert names(db.search(photograph(2))) == ["copy"]


def test_nearest_copy_comes_first_and_ties_go_to_the_earlier(db):
    image = photograph(0)
    db.add_many(["mirror", "first", "second"], [ImageOps.mirror(image), image, image])
    found = db.search(image, k=None)
    assert [(match.name, match.score) for match in found] == [("first", 1), ("second", 1), ("mirror", 0.98)]
    assert names(db.search(image, k=None, min_score=0.99)) == ["first", "second"]
    assert names(db.search(db["second"].fingerprint)) == ["first"]


def test_any_number_of_exact_copies_is_found_behind_filters_and_removals(db):
    fingerprint = Images().fingerprint(photograph(0))
    db.add_many(range(300), [fingerprint] * 300, [{"number": number} for number in range(300)])
    db.remove(0)
    assert names(db.search(photograph(0), k=None)) == list(range(1, 300))
    assert names(db.search(photograph(0), where={"number": 299})) == [299]


def test_blank_pictures_match_nothing(db):
    grain = np.random.default_rng(0).integers(100, 104, (64, 64, 3), np.uint8)
    blanks = [Image.new("RGB", (50, 50), "red"), Image.new("RGBA", (9, 9)), np.zeros((1, 1)), grain]
    db.add_many(range(8), blanks * 2)
    assert db.search_many(blanks, min_score=0) == [[]] * 4
    assert db.duplicates() == []


def test_exact_copy_scores_one_however_faint_or_plain(db):
    pictures = [np.asarray(photograph(3)) // 16, np.tile(np.arange(256, dtype=np.uint8), (100, 1))]
    db.add_many(range(2), pictures)
    assert [(best.name, best.score) for (best,) in db.search_many(pictures)] == [(0, 1), (1, 1)]


def test_picture_of_even_brightness_is_found_by_its_colours(db):
    pattern = np.asarray(photograph(0).convert("L"))[..., None] > 128
    db.add("hues", (pixels := np.where(pattern, np.uint8([255, 0, 0]), np.uint8([0, 130, 0]))))
    assert names(db.search(pixels)) == ["hues"]


def test_duplicates_are_grouped(db):
    copies = [CHANGES[change](photograph(0)) for change in ("grey", "cropped", "letterboxed", "ROTATE_270")]
    db.add_many(range(8), [photograph(0), drawing(0), photograph(1), *copies, drawing(0).reduce(2)])
    assert [group.names for group in db.duplicates()] == [[0, 3, 4, 5, 6], [1, 7]]


def test_fingerprints_and_keys_never_change():
    """The picture is arithmetic, so that nothing here depends on how Pillow draws or resizes."""
    y, x = np.mgrid[:301, :417]
    pixels = np.dstack([(x * x + 3 * y * y) // 97, x * y // 53, (x + 2 * y) ^ (x // 3)]).astype(np.uint8)
    pixels[:40] = pixels[-40:] = 0
    fingerprint = Images().fingerprint(coded(Image.fromarray(pixels), "PNG"))
    keys = Images()._key_matrix(Images()._extract_many([fingerprint]))
    assert (fingerprint.facts, len(fingerprint.data)) == ({"width": 417, "height": 301}, 3 * 3072)
    assert (
        hashlib.sha256(fingerprint.data[: 2 * 3072] + keys.tobytes()).hexdigest()[:32]
        == "1d09d231230b57a1bfe77f33f82f3117"  # as in release 1
    )
    assert hashlib.sha256(fingerprint.data[2 * 3072 :]).hexdigest()[:32] == "29183823fa6e7461659155d253ad42f9"


def test_thumbnail_shows_what_is_stored(library):
    shown = np.asarray(Image.open(io.BytesIO(Images.thumbnail(library["photograph 0"].fingerprint))), int)
    assert np.abs(shown - photograph(0).resize((32, 32), Image.Resampling.BOX)).mean() < 1


def test_tuning_shortens_the_lists_of_other_pictures_and_keeps_the_answers(db):
    db.add_many(range(300), [photograph(seed).reduce(4) for seed in range(300)])
    others = [photograph(seed) for seed in range(300, 340)]
    db.reindex(Images(key_hashes=3))
    planned = db.tune(others, dry_run=True)
    assert db.kind == planned.before != planned.after
    assert planned.figures_after["elements_returned"] < 0.8 * planned.figures_before["elements_returned"]
    assert db.tune(others).after == db.kind == planned.after
    assert names(db.search(coded(photograph(7), quality=20))) == [7]


def test_bad_input_is_refused(db):
    with pytest.raises(fpdb.Error, match="Extract it again"):
        db.add("forged", fpdb.Fingerprint(b"short", Images().fingerprint(drawing(0)).format))
    with pytest.raises(fpdb.Error, match="min_score"):
        db.search(drawing(0), min_score=2)
    with pytest.raises(fpdb.Error, match="tables"):
        Images(tables=0)


def test_features_of_another_length_are_refused():
    header = Images()._header()
    assert kinds.from_header(header) == Images()
    header["settings"]["feature_bits"] = 40
    with pytest.raises(fpdb.DamagedError, match="features have 40 bits"):
        kinds.from_header(header)
