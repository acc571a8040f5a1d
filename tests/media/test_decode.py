import io
import os
import threading
import tracemalloc
import warnings

import numpy as np
import pytest
import soundfile
import soxr
import synth
from systems import can_name, roomy_pipe

from fpdb import errors
from fpdb.media.decode import Recording

RATE = 8000
MUSIC = synth.music(1, 5.0, RATE)

pytestmark = pytest.mark.filterwarnings("error")


def decode(source):
    return Recording(source, RATE).read()


def correlation(decoded, expected=MUSIC):
    """Correlation at the best lag: codecs add a delay, and polarity does not matter."""
    size = len(decoded) + len(expected)
    lags = np.fft.irfft(np.fft.rfft(decoded, size) * np.fft.rfft(expected, size).conj(), size)
    return np.abs(lags).max() / np.linalg.norm(decoded) / np.linalg.norm(expected)


def piped(data):
    reading, writing = os.pipe()

    def feed():
        with open(writing, "wb") as pipe:
            pipe.write(data)

    threading.Thread(target=feed, daemon=True).start()
    return open(reading, "rb")


@pytest.mark.parametrize("suffix", synth.CODECS)
def test_every_container_decodes_from_a_path_a_file_and_a_pipe(tmp_path, suffix):
    path = synth.write(tmp_path / f"a{suffix}", MUSIC, RATE, video=suffix in (".mp4", ".mkv"))
    with piped(path.read_bytes()) as pipe:
        for source in (path, str(path), io.BytesIO(path.read_bytes()), pipe):
            assert correlation(decode(source)) > 0.9


@pytest.mark.parametrize("subtype", ["PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE", "ULAW"])
def test_every_sample_format_keeps_its_level(tmp_path, subtype):
    soundfile.write(tmp_path / "a.wav", MUSIC, RATE, subtype)
    assert decode(tmp_path / "a.wav") == pytest.approx(MUSIC, abs=0.02)


@pytest.mark.parametrize("channels", [2, 3, 6, 8, 20])
def test_sound_in_any_one_channel_is_heard(tmp_path, channels):
    samples = np.zeros((len(MUSIC), channels), np.float32)
    samples[:, -1] = MUSIC
    soundfile.write(tmp_path / "a.wav", samples, RATE)
    assert correlation(decode(tmp_path / "a.wav")) > 0.99


def test_planar_surround_decodes(tmp_path):
    assert correlation(decode(synth.write(tmp_path / "a.m4a", np.tile(MUSIC, (8, 1)), RATE))) > 0.9


@pytest.mark.parametrize("gains", [(1, -1), (-0.9, 1), (1, -1, 1, -1)])
def test_channels_that_cancel_are_kept(gains):
    decoded = decode((np.outer(gains, MUSIC), RATE))
    assert correlation(decoded) > 0.99
    assert decoded.std() > 0.9 * MUSIC.std()


def test_arrays_of_any_shape_and_type_give_the_same_sound():
    stereo = np.stack([MUSIC, MUSIC])
    for samples in (stereo, stereo.T, (MUSIC * 32768).astype("i2"), MUSIC * 128 + 128, MUSIC.tolist()):
        samples = samples.astype("u1") if np.mean(samples) > 100 else samples
        assert decode((samples, RATE)) == pytest.approx(MUSIC, abs=0.01)


def test_rate_that_changes_mid_file_keeps_time(tmp_path):
    halves = [(MUSIC[:20000], 22050, 1), (MUSIC[20000:], 48000, 2)]
    parts = [
        synth.write(
            tmp_path / "part.aac", np.tile(soxr.resample(half, RATE, rate), (channels, 1)), rate
        ).read_bytes()
        for half, rate, channels in halves
    ]
    decoded = decode(io.BytesIO(b"".join(parts)))
    assert len(decoded) == pytest.approx(len(MUSIC), abs=0.2 * RATE)
    assert correlation(decoded[-20000:], MUSIC[20000:]) > 0.9


@pytest.mark.parametrize("name", ["a.wav", "a.m3u8", "a.raw", "a"])
def test_content_decides_the_format_not_the_name(tmp_path, name):
    assert correlation(decode(synth.write(tmp_path / "a.mp3", MUSIC, RATE).rename(tmp_path / name))) > 0.9


def test_libsndfile_reads_what_ffmpeg_refuses(tmp_path):
    soundfile.write(tmp_path / "a.mat", MUSIC, RATE, format="MAT5")
    assert correlation(decode(tmp_path / "a.mat")) > 0.99


def test_tags_and_duration_are_kept(tmp_path):
    for suffix in (".flac", ".mp3", ".opus", ".m4a"):
        tags = {"title": "夜の歌", "artist": "Ансамбль", "album": "x"}
        recording = Recording(synth.write(tmp_path / f"a{suffix}", MUSIC, RATE, tags=tags), RATE)
        recording.read()
        assert recording.metadata() == {**tags, "duration": pytest.approx(5, abs=0.15)}


def test_broken_tags_do_not_stop_the_sound(tmp_path):
    data = synth.write(tmp_path / "a.flac", MUSIC, RATE, tags={"title": "abXXXX"}).read_bytes()
    recording = Recording(io.BytesIO(data.replace(b"XXXX", b"\xff\xfe\xc3\x28")), RATE)
    assert correlation(recording.read()) > 0.99
    assert recording.tags["title"].encode().startswith(b"ab")


def test_samples_that_are_not_numbers_become_silence(tmp_path):
    samples = MUSIC.copy()
    samples[[10, 2000, 30000, 30001]] = np.nan, np.inf, -np.inf, 1e38
    soundfile.write(tmp_path / "a.wav", samples, RATE, "FLOAT")
    assert correlation(decode(tmp_path / "a.wav")) > 0.99
    assert correlation(decode((samples, RATE))) > 0.99


@pytest.mark.parametrize("suffix", [".wav", ".flac", ".mp3", ".aac", ".mkv", ".opus"])
def test_cut_off_file_gives_what_decodes_and_warns(tmp_path, suffix):
    path = synth.write(tmp_path / f"a{suffix}", MUSIC, RATE)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 4 + 1])
    with pytest.warns(errors.DecodingWarning, match=path.name):
        decoded = decode(path)
    assert len(decoded) > len(MUSIC) / 2
    assert correlation(decoded, MUSIC[: len(decoded)]) > 0.85


def test_stream_is_heard_before_it_ends(tmp_path):
    data = synth.write(tmp_path / "a.mp3", np.tile(MUSIC, 3), RATE).read_bytes()
    reading, writing = roomy_pipe()
    os.write(writing, data[:16000])
    with open(reading, "rb") as pipe:
        closer = threading.Timer(10, os.close, [writing])
        closer.start()
        heard = next(chunk for chunk in Recording(pipe, RATE) if len(chunk) > RATE)
        assert closer.is_alive()
        closer.cancel()
        os.close(writing)
    assert heard.std() > 0


@pytest.mark.parametrize("after", [600, 70_000])
@pytest.mark.parametrize(
    ("failure", "raised"), [(KeyboardInterrupt, KeyboardInterrupt), (OSError, errors.StorageError)]
)
def test_interrupted_read_is_not_taken_for_the_end(tmp_path, after, failure, raised):
    class Failing(io.BytesIO):
        def read(self, size=-1):
            if self.tell() + size > after:
                raise failure
            return super().read(size)

    with pytest.raises(raised):
        decode(Failing(synth.write(tmp_path / "a.wav", MUSIC, RATE).read_bytes()))


def test_long_file_decodes_in_bounded_memory(tmp_path):
    soundfile.write(tmp_path / "a.wav", np.tile(MUSIC, 120), RATE)
    decode((MUSIC, RATE))
    tracemalloc.start()
    length = sum(map(len, Recording(tmp_path / "a.wav", RATE)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert length == 120 * len(MUSIC)
    assert peak < length


@pytest.mark.parametrize("name", ["concat:a.wav", "pipe:0", "50% a%03d.wav", "line\nbreak.wav", "\udcff.wav"])
def test_name_is_only_ever_a_local_file(tmp_path, monkeypatch, name):
    if not can_name(name):
        pytest.skip("no file can have this name here")
    monkeypatch.chdir(tmp_path)
    synth.write("a.wav", synth.music(2, 5.0, RATE), RATE)
    with pytest.raises(errors.MissingFileError):
        decode(name)
    synth.write("b.wav", MUSIC, RATE).rename(name)
    assert correlation(decode(name)) > 0.99


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("list.m3u8", "#EXTM3U\n#EXT-X-TARGETDURATION:5\n#EXTINF:5,\n{}\n#EXT-X-ENDLIST\n"),
        ("list.wav", "ffconcat version 1.0\nfile a.mp3\n"),
    ],
)
def test_playlist_does_not_open_another_file(tmp_path, monkeypatch, name, text):
    monkeypatch.chdir(tmp_path)
    (tmp_path / name).write_text(text.format(synth.write(tmp_path / "a.mp3", MUSIC, RATE)))
    with pytest.raises(errors.InvalidValueError, match=name):
        decode(name)


@pytest.mark.parametrize(
    ("source", "error", "words"),
    [
        (io.BytesIO(), errors.InvalidValueError, "is empty"),
        (io.BytesIO(b"not sound\n" * 500), errors.InvalidValueError, "cannot be decoded"),
        (io.StringIO("text"), errors.InvalidTypeError, "binary mode"),
        (MUSIC, errors.InvalidTypeError, "samples, rate"),
        ((MUSIC, 0), errors.InvalidValueError, "rate of 0"),
        ((MUSIC, float("nan")), errors.InvalidValueError, "rate of nan"),
        ((MUSIC, "fast"), errors.InvalidTypeError, "hertz"),
        ((["a", "b"], RATE), errors.InvalidValueError, "real numbers"),
        ((np.zeros((100, 100)), RATE), errors.InvalidValueError, "100 channels"),
        (".", errors.StorageError, "directory"),
        ("nul\0.wav", errors.InvalidValueError, "usable path"),
    ],
)
def test_bad_source_gets_a_clear_error(source, error, words):
    with pytest.raises(error, match=words):
        decode(source)


@pytest.mark.parametrize("suffix", [".wav", ".flac", ".mp3", ".m4a", ".opus"])
def test_damaged_bytes_give_sound_or_our_own_error(tmp_path, suffix):
    data = synth.write(tmp_path / f"a{suffix}", MUSIC[:RATE], RATE).read_bytes()
    warnings.simplefilter("ignore", errors.DecodingWarning)
    rng = np.random.default_rng(0)
    for _ in range(12):
        damaged = np.frombuffer(data, np.uint8).copy()
        damaged[rng.integers(-300, 120, 4)] = rng.integers(256, size=4)
        try:
            decoded = decode(io.BytesIO(damaged.tobytes()))
        except errors.Error:
            continue
        assert np.isfinite(decoded).all()
