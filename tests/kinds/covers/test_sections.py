import numpy as np

from fpdb.kinds.covers.sections import CHORDS, NOTES, STEPS, TRANSPOSED, UNIT, bins, sections, whiten

CHROMA = np.random.default_rng(0).integers(0, 120, (60, 12), np.uint8).repeat(3, axis=0)


def test_whitened_frames_are_centred_and_of_about_unit_length():
    frames = whiten(CHROMA, CHORDS).astype(float)
    assert np.abs(frames.mean(axis=1)).max() < 2
    assert np.allclose(np.linalg.norm(frames, axis=1), UNIT, rtol=0.05)


def test_drone_makes_no_difference():
    assert np.array_equal(
        whiten(CHROMA + np.eye(12, dtype=np.uint8)[4] * 100, CHORDS), whiten(CHROMA, CHORDS)
    )


def test_silence_and_a_held_chord_have_no_sections():
    chroma = np.zeros((200, 12), np.uint8)
    chroma[50:150, [0, 4, 7]] = 147
    assert not whiten(chroma, NOTES).any()
    assert len(sections(whiten(chroma, NOTES), np.arange(200), 4)[0]) == 0


def test_steps_of_a_fractional_length_are_sums_over_finer_frames():
    frames = whiten(CHROMA, CHORDS)
    starts, flat = sections(frames, np.array([7, 160, 161]), 2.5)
    halves = frames[7:27].repeat(2, axis=0).reshape(STEPS, 5, 12).sum(axis=1) / 2
    assert starts.tolist() == [7, 160]
    assert np.array_equal(flat[0], np.trunc(halves - halves.mean(axis=0)).ravel())


def test_transposing_only_moves_the_bins():
    original, higher = (
        bins(sections(whiten(np.roll(CHROMA, up, axis=1), NOTES), np.arange(100), 4)[1], [2])[0]
        for up in (0, 5)
    )
    assert np.array_equal(original[:, TRANSPOSED[5]], higher)
