"""Local features: what they find, where they place it, and what they refuse."""

import pickle
from functools import cache

import numpy as np
import pytest
from pictures import coded, drawing, photograph
from PIL import Image, ImageDraw, ImageFont, ImageOps

import fpdb
from fpdb import Images
from fpdb._kernels.geometry import fit_affine
from fpdb._kernels.keypoints import ScaleSpace
from fpdb._kernels.warping import Canvas, edge_moments
from fpdb.kinds.images import features
from fpdb.kinds.images.fingerprints import BLOCK, Stored
from fpdb.kinds.images.placement import Outline

WIDTH, HEIGHT = 384, 288
CORNERS = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])


@cache
def scene(seed):
    """A photograph with finer detail."""
    fine = Image.fromarray(np.random.default_rng(seed).normal(0, 14, (48, 64)).astype(np.float32))
    fine, coarse = (
        each.resize((WIDTH, HEIGHT), Image.Resampling.BICUBIC) for each in (fine, photograph(seed))
    )
    return Image.fromarray((np.asarray(coarse) + np.asarray(fine)[..., None]).clip(0, 255).astype(np.uint8))


def placed(picture, corners, size):
    """The picture with its corners at these shares of a page that shows something else."""
    rows = []
    for (x, y), (u, v) in zip(np.multiply(corners, size), CORNERS * picture.size, strict=True):
        rows += [[x, y, 1, 0, 0, 0, -u * x, -u * y], [0, 0, 0, x, y, 1, -v * x, -v * y]]
    weights = np.linalg.solve(rows, (CORNERS * picture.size).ravel())
    shown = picture.convert("RGBA").transform(
        size, Image.Transform.PERSPECTIVE, weights, Image.Resampling.BICUBIC
    )
    return Image.alpha_composite(scene(99).resize(size).convert("RGBA"), shown).convert("RGB")


def names(matches):
    return [match.name for match in matches]


def outdated(value):
    """The fingerprint that release 1 gives."""
    fingerprint = Images().fingerprint(value)
    return fpdb.Fingerprint(fingerprint.data[:-BLOCK], fingerprint.format)


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    with fpdb.create(tmp_path_factory.mktemp("features") / "db", Images()) as db:
        db.add_many(range(12), map(scene, range(12)))
        yield db


@pytest.fixture
def db(tmp_path):
    with fpdb.create(tmp_path / "db", Images()) as db:
        yield db


PLACEMENTS = {  # the corners, the query's size, the coverage and the query's coverage
    "quarter": ([(-0.7, -0.2), (1.3, -0.2), (1.3, 1.8), (-0.7, 1.8)], (192, 144), 0.25, 1),
    "mirrored crop": ([(1.5, 0), (0, 0), (0, 1.5), (1.5, 1.5)], (256, 192), 4 / 9, 1),
    "screenshot": ([(0, 0.2), (1, 0.2), (1, 0.55), (0, 0.55)], (300, 640), 1, 0.35),
    "collage": ([(0.6, 0.1), (0.95, 0.1), (0.95, 0.45), (0.6, 0.45)], (800, 600), 1, 0.1225),
    "turned": ([(0.1, 0.46), (0.58, 0.1), (0.85, 0.46), (0.37, 0.82)], (500, 500), 1, 0.27),
    "perspective": ([(0.1, 0.1), (0.9, 0.0), (0.9, 1.0), (0.1, 0.9)], (400, 300), 1, 0.72),
}


@pytest.mark.parametrize("edit", PLACEMENTS)
def test_a_match_says_where_the_stored_picture_lies(library, edit):
    corners, size, coverage, query_coverage = PLACEMENTS[edit]
    (match,) = library.search(coded(placed(scene(3), corners, size), quality=80), k=None)
    assert match.name == 3
    assert np.array(match.corners) == pytest.approx(np.array(corners), abs=0.02)
    assert (match.coverage, match.query_coverage) == pytest.approx((coverage, query_coverage), abs=0.02)
    assert library.search(placed(scene(50), corners, size)) == []


@pytest.mark.parametrize("extract", [Images().fingerprint, outdated])
def test_corners_show_turns_and_bars_without_features_too(db, extract):
    db.add("barred", extract(ImageOps.expand(scene(0), (0, HEIGHT // 2), "black")))
    (match,) = db.search(scene(0).transpose(Image.Transpose.ROTATE_90))
    assert np.array(match.corners) == pytest.approx(
        np.array([(-0.5, 1), (-0.5, 0), (1.5, 0), (1.5, 1)]), abs=0.15
    )


def test_every_picture_of_a_collage_is_found(library):
    page = Image.new("RGB", (2 * WIDTH, 2 * HEIGHT))
    for number, corner in enumerate(CORNERS * (WIDTH, HEIGHT)):
        page.paste(scene(number), tuple(corner))
    assert sorted(names(library.search(page, k=None))) == [0, 1, 2, 3]


def test_duplicates_need_only_the_stored_features(db):
    crop, tilted = scene(0).crop((150, 20, 370, 190)), ImageOps.mirror(scene(1)).rotate(25)
    db.add_many(range(5), [scene(0), scene(1), scene(2), crop, tilted])
    groups = db.duplicates()
    assert [group.names for group in groups] == [[0, 3], [1, 4]]
    details = groups[0].pairs[0].details
    assert sorted((details["coverage"], details["query_coverage"])) == pytest.approx([0.338, 1], abs=0.02)


def test_a_large_jpeg_is_decoded_again_to_find_a_small_picture_in_it(library):
    page = coded(placed(scene(5), 0.7 + 0.22 * CORNERS, (1200, 1100)), quality=85)
    queries = pickle.loads(pickle.dumps(library.kind._prepare([page], min_score=None)))
    assert min(queries.pictures[0].fine_rendering().grey.shape) > 400
    assert names(library.search(page)) == [5]


def in_template(seed):
    """Most of it is the same for every seed."""
    page = scene(70).copy()
    page.paste(scene(seed).resize((130, 100)), (220, 40))
    return page


def test_what_many_pictures_share_is_no_evidence(db):
    db.add(0, in_template(0))
    assert names(db.search(in_template(9))) == [0]  # nothing says yet that this is more than a sticker
    db.add_many(range(1, 6), map(in_template, range(1, 6)))
    assert db.search(in_template(9), k=None) == []
    assert db.search(scene(70).crop((0, 0, 200, 288)), k=None) == []
    assert names(db.search(coded(in_template(2).rotate(4), quality=50), k=None)) == [2]
    assert db.duplicates() == []


def test_many_different_edits_of_one_picture_are_no_template(db):
    def stamped(number):
        copy = scene(0).copy()
        ImageDraw.Draw(copy).text((70 * number, 50 * number), "OK", "red", ImageFont.load_default(60))
        return copy

    db.add_many(range(5), map(stamped, range(5)))
    assert sorted(names(db.search(scene(0), k=None))) == [0, 1, 2, 3, 4]


@pytest.mark.parametrize("make", [scene, drawing])
def test_many_copies_of_one_picture_are_no_template(db, make):
    copies = [coded(ImageOps.scale(make(0), 1 - step / 10), quality=90 - 10 * step) for step in range(5)]
    db.add_many(range(5), copies)
    assert sorted(names(db.search(make(0), k=None))) == [0, 1, 2, 3, 4]


def test_a_frame_is_no_evidence_even_in_one_picture(db):
    def framed(seed):
        return ImageOps.expand(ImageOps.expand(scene(seed), (20, 20, 20, 60), "white"), 30, "black")

    db.add(0, framed(0))
    assert db.search(framed(1)) == []


def test_a_drawing_is_found_at_an_angle(db):
    db.add_many(range(4), map(drawing, range(4)))
    assert names(db.search(drawing(1).rotate(30, Image.Resampling.BICUBIC, True, fillcolor="white"))) == [1]


def test_outdated_items_are_counted_and_found_by_their_thumbnails(db):
    barred = ImageOps.expand(scene(1), (0, 60), "black")
    db.add_many(range(4), [outdated(scene(0)), outdated(barred), scene(2), Image.new("RGB", (9, 9))])
    assert db.info()["outdated_items"] == 2
    assert names(db.search(ImageOps.mirror(scene(0)))) == [0]
    assert names(db.search(outdated(scene(2)))) == [2]
    assert db.search(scene(0).rotate(30)) == []
    db.add(0, scene(0))
    assert db.info()["outdated_items"] == 1
    assert names(db.search(scene(0).rotate(30))) == [0]


def test_a_database_of_release_1_gains_features_as_its_files_are_added_again(tmp_path, monkeypatch):
    scene(0).save(photo := tmp_path / "0.jpg")
    with monkeypatch.context() as release_1:
        extract = Images._extract
        release_1.setattr(Images, "_extract", lambda *given: (extract(*given)[0][:-BLOCK], {}))
        release_1.setattr(Images, "_for_size", lambda kind, _: kind)
        with fpdb.create(tmp_path / "db", Images._from_settings({})) as db:
            db.add_files([photo], jobs=1)
    with fpdb.open(tmp_path / "db") as db:
        assert (db.info()["outdated_items"], len(db.info()["tables"])) == (1, 50)
        assert db.add_files([photo], jobs=1).replaced == 1
        assert (db.info()["outdated_items"], len(db.info()["tables"])) == (0, 51)
        assert len(db.search(scene(0).rotate(30))) == 1
        assert db.check()


def test_any_bytes_in_a_detail_block_and_any_shape_of_picture_are_harmless(db):
    rng, sound = np.random.default_rng(0), Images().fingerprint(scene(0))
    values = [rng.integers(0, 256, shape, np.uint8) for shape in ((1, 1), (1, 5000), (3000, 2), (13, 13))]
    for damaged in (slice(6, 16), slice(16, 1536), slice(1536, BLOCK)):
        for fill in (0, 255, None):
            data = np.frombuffer(sound.data, np.uint8).copy()
            part = data[-BLOCK:][damaged]
            part[:] = rng.integers(0, 256, len(part)) if fill is None else fill
            values.append(fpdb.Fingerprint(data.tobytes(), sound.format))
    db.add_many(range(len(values)), values)
    for matches in db.search_many([*values, scene(0)], k=None, min_score=0.1):
        assert all(0 < match.score <= 1 and np.isfinite(match.corners).all() for match in matches)


def test_a_blob_is_found_at_its_place_and_scale():
    y, x = np.mgrid[:120, :160] + 0.5
    for sigma in (2.2, 5, 9):
        grey = 40 + 200 * np.exp(-((x - 70.3) ** 2 + (y - 55.8) ** 2) / (2 * sigma**2))
        ((left, top, level, _),) = ScaleSpace(np.rint(grey).astype(np.uint8)).blobs(50)
        assert (left, top) == pytest.approx((70.3, 55.8), abs=0.2)
        assert 1.6 * 2 ** (level / 3) == pytest.approx(sigma, rel=0.12)


def test_mirroring_features_is_like_mirroring_the_picture():
    grey = np.asarray(scene(0).convert("L").resize((257, 193)))  # odd, so that each octave is symmetric
    flipped, real = features.of_item(grey).mirrored(), features.of_item(np.ascontiguousarray(grey[:, ::-1]))
    apart = np.abs(flipped.points[:, None, :3] - real.points[:, :3]).sum(axis=2)
    ours, theirs = np.nonzero(apart < 0.01)
    assert len(ours) > 150
    assert np.bitwise_count(flipped.codes[ours] ^ real.codes[theirs]).mean() < 0.5


def test_votes_find_the_transform_among_outliers():
    rng = np.random.default_rng(0)
    stored = rng.uniform(0, (250, 200, 5, 1), (100, 4))
    moved = (stored[:, 0] + 1j * stored[:, 1]) * 2j + (500 + 20j)  # twice as large, and a quarter turn
    query = np.column_stack([moved.real, moved.imag, stored[:, 2] + 3, stored[:, 3] + 0.25])
    query[20:] = rng.permutation(query[20:].T, axis=1).T + rng.normal(0, 30, (80, 4)) * (1, 1, 0, 1)
    codes = rng.integers(0, 2**36, 100, np.uint64)
    inliers, affine = fit_affine(codes, codes, query.astype("f4"), codes, stored.astype("f4"), 0)
    assert inliers == 20
    assert affine == pytest.approx(np.array([[0, -2, 500], [2, 0, 20], [0, 0, 1]]), abs=0.01)


def test_alignment_recovers_from_a_rough_start():
    canvas, truth = (
        Canvas(np.asarray(scene(0).convert("L"))),
        np.array([[0.6, 0.1, 0.1], [0, 0.7, 0.2], [0.1, 0, 1]]),
    )
    start = truth + np.array([[0.01, 0, 0.005], [0, -0.01, -0.005], [-0.02, 0, 0]])
    found, _ = canvas.aligned(start, canvas.shown(truth) * np.float32(0.5))
    assert np.array(Outline.of(found).corners) == pytest.approx(
        np.array(Outline.of(truth).corners), abs=0.003
    )


def test_stripes_have_edges_in_one_direction_only():
    y, x = np.mgrid[:64, :64]
    stripes = (50 * np.sin((x + 2 * y) / 5)).astype(np.float32)
    moments = edge_moments(stripes, 2 * stripes)[8, 8]
    assert moments[:3] == pytest.approx(moments[0] * np.array([1, 4, 2]))
    assert moments[3:].max() < 0.001 * moments[0]


def test_stored_luma_is_close_to_the_picture():
    stored = Stored(Images().fingerprint(scene(0)).data).grey()
    assert (
        np.abs(stored - np.asarray(scene(0).convert("L").resize((64, 64), Image.Resampling.BOX), int)).mean()
        < 2.5
    )
