import numpy as np
import pytest

from fpdb.kinds.covers.chroma import FRAMING, PAPER_FRAMING, Chroma, paper_chroma, peaks, tuned_chroma


def tones(notes, rate, seconds=2.0, amplitudes=None):
    hertz = 440 * 2 ** ((np.array(notes) - 69) / 12)
    waves = np.sin(2 * np.pi * np.outer(hertz, np.arange(round(seconds * rate)) / rate))
    return ((amplitudes or [0.2] * len(notes)) @ waves).astype(np.float32)


@pytest.mark.parametrize(("samples", "frames"), [(0, 1), (511, 1), (512, 2), (33280, 66), (30 * 22050, 1292)])
def test_frames_are_centred_so_that_30_seconds_give_the_papers_1292(samples, frames):
    assert paper_chroma([np.zeros(samples, np.float32)]).shape == (frames, 12)


@pytest.mark.parametrize("note", [45.0, 48.3, 60.0, 77.7, 100.1])
def test_peak_is_placed_far_more_finely_than_the_bins(note):
    found = next(peaks([tones([note], PAPER_FRAMING.rate)], PAPER_FRAMING))
    middle = found.frame == 30
    assert found.note[middle][found.amplitude[middle].argmax()] == pytest.approx(note, abs=0.15)
    assert found.amplitude[middle].max() == pytest.approx(0.2, rel=0.06)


def test_paper_chroma_adds_amplitudes_to_classes_numbered_from_c():
    frame = paper_chroma([tones([60, 76, 88, 93], 22050, amplitudes=[0.4, 0.2, 0.2, 0.1])])[40]
    high = 0.2 + 0.2 * 2 / 3  # weights fall from note 84 to 96
    assert frame == pytest.approx([0.4, 0, 0, 0, high, 0, 0, 0, 0, 0.1 / 4, 0, 0], abs=0.025)


@pytest.mark.parametrize("cents", [-45, -20, 0, 30, 45])
def test_tuning_is_allowed_for(cents):
    chroma = tuned_chroma([tones(np.array([60, 64, 67]) + cents / 100, FRAMING.rate)])
    assert Chroma.from_bytes(bytes(chroma)).cents == pytest.approx(cents, abs=5)
    assert chroma.frames[5] == pytest.approx(np.isin(np.arange(12), [0, 4, 7]) * 255 / 3**0.5, abs=12)


@pytest.mark.parametrize("extract", [paper_chroma, tuned_chroma])
def test_chunking_does_not_matter(extract):
    samples = np.random.default_rng(0).normal(0, 0.1, 100_000).astype(np.float32)
    assert bytes(extract([samples])) == bytes(extract(np.split(samples, [0, 1, 700, 33_280, 99_999])))


def test_loudness_does_not_matter_and_dither_is_silence():
    chord = tones([57, 60, 64], FRAMING.rate)
    assert tuned_chroma([chord * 2**30]).frames[5] == pytest.approx(
        tuned_chroma([chord / 64]).frames[5].astype(int), abs=3
    )
    dither = np.random.default_rng(0).triangular(-1, 0, 1, 20_000).astype(np.float32) / 2**15
    assert not tuned_chroma([dither]).frames.any()
