"""Streams that change part way, raw samples, and the tracks and clock of a video."""

import io
import os
import struct
import warnings
from fractions import Fraction

import av
import numpy as np
import pytest
import synth
from systems import roomy_pipe

from fpdb import errors
from fpdb.media.decode import Recording
from fpdb.media.sources import AudioFile

RATE = 16_000
FIRST, SECOND = synth.music(1, 9.0, RATE), synth.music(2, 9.0, RATE)

pytestmark = pytest.mark.filterwarnings("error")


class Pipe:
    """It cannot seek, and gives a few bytes at a time, so that signatures are split between reads."""

    def __init__(self, data, most=1009):
        self.file, self.most = io.BytesIO(data), most
        self.read = self.file.read

    def read1(self, size):
        return self.file.read(min(size, self.most))


def encoded(
    container, codec, *tracks, rate=RATE, layout="mono", video=False, titles=(), bit_rate=None, **options
):
    """Each track is samples, or a list of (seconds, samples)."""
    file = io.BytesIO()
    with av.open(file, "w", format=container, options=options) as media:
        picture = media.add_stream("mpeg4", rate=1, width=32, height=32) if video else None
        streams = [media.add_stream(codec, rate=rate, layout=layout) for _ in tracks]
        for stream, title in zip(streams, titles, strict=False):
            stream.metadata["title"] = title
        for stream in streams if bit_rate else ():
            stream.bit_rate = bit_rate
        if picture:
            for _ in range(4):
                media.mux(picture.encode(av.VideoFrame.from_ndarray(np.zeros((32, 32, 3), np.uint8))))
            media.mux(picture.encode(None))
        for stream, track in zip(streams, tracks, strict=True):
            for seconds, samples in track if isinstance(track, list) else [(0, track)]:
                for start in range(0, len(samples), 1000):
                    frame = av.AudioFrame.from_ndarray(
                        samples[None, start : start + 1000].copy(), "flt", "mono"
                    )
                    frame.sample_rate, frame.time_base = RATE, Fraction(1, RATE)
                    frame.pts = round(seconds * RATE) + start
                    media.mux(stream.encode(frame))
            media.mux(stream.encode(None))
    return file.getvalue()


def decode(source):
    return Recording(source, RATE, to_the_end=True).read()


def time_of(piece, decoded):
    """When the middle second of a piece says that the piece begins, or None if it is not there."""
    second, size = piece[4 * RATE : 5 * RATE], len(decoded) + RATE
    products = np.fft.irfft(np.fft.rfft(decoded, size) * np.fft.rfft(second, size).conj(), size)
    found = decoded[products.argmax() :][:RATE]
    return products.argmax() / RATE - 4 if np.corrcoef(found, second[: len(found)])[0, 1] > 0.8 else None


def wav(samples, before=b"", after=b""):
    data = (samples * 32767).astype("<i2").tobytes()
    chunks = struct.pack("<4sIHHIIHH", b"fmt ", 16, 1, 1, RATE, 2 * RATE, 2, 16) + before
    chunks += b"data" + struct.pack("<I", len(data)) + data + after
    return b"RIFF" + struct.pack("<I", 4 + len(chunks)) + b"WAVE" + chunks


def tag(text):
    return struct.pack("<4sI4s4sI", b"LIST", 12 + len(text), b"INFO", b"ICMT", len(text)) + text


CHANGES = {
    "ogg channels": (("ogg", "libopus", {}), ("ogg", "libopus", {"layout": "stereo"})),
    "ogg codec and rate": (("ogg", "libopus", {}), ("ogg", "flac", {"rate": 22050})),
    "transport track": (("mpegts", "mp2", {}), ("mpegts", "mp2", {"mpegts_start_pid": "300"})),
    "transport codec": (("mpegts", "mp2", {}), ("mpegts", "aac", {"bit_rate": 64000})),
    "transport programme": (
        ("mpegts", "mp2", {}),
        ("mpegts", "ac3", {"rate": 48000, "mpegts_start_pid": "400", "mpegts_service_id": "7"}),
    ),
    "wav rate": (("wav", "pcm_s16le", {}), ("wav", "pcm_s24le", {"rate": 22050, "layout": "stereo"})),
    "flac rate": (("flac", "flac", {}), ("flac", "flac", {"rate": 22050})),
    "webm": (("webm", "libopus", {}), ("webm", "libopus", {"layout": "stereo"})),
    "mp3 to ogg": (("mp3", "libmp3lame", {}), ("ogg", "libopus", {})),
    "mp3 to aac": (("mp3", "libmp3lame", {}), ("adts", "aac", {"bit_rate": 64000})),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_stream_that_changes_goes_on_and_keeps_time(change):
    warnings.simplefilter("ignore", errors.DecodingWarning)
    parts = zip(CHANGES[change], (FIRST, SECOND), strict=True)
    data = b"".join(
        encoded(container, codec, piece, **options) for (container, codec, options), piece in parts
    )
    is_recorded = change.startswith(("ogg", "transport", "wav"))
    for source in [Pipe(data), *[io.BytesIO(data)] * is_recorded]:
        decoded = decode(source)
        assert [time_of(FIRST, decoded), time_of(SECOND, decoded)] == pytest.approx([0, 9], abs=0.3)


def test_a_new_track_is_heard_while_the_stream_is_still_open():
    later = encoded("mpegts", "mp2", np.tile(SECOND, 5), mpegts_start_pid="300")
    pipe = Pipe(data := encoded("mpegts", "mp2", FIRST) + later)
    recording = Recording(pipe, RATE)
    next(chunk for chunk in recording if recording.seconds > 12)
    assert pipe.file.tell() < len(data) - len(later) / 2


def test_an_ogg_joined_inside_a_page_is_heard_from_the_next_piece():
    first, second = (encoded("ogg", "libopus", piece) for piece in (FIRST, SECOND))
    with pytest.warns(errors.DecodingWarning, match="lacks its Ogg headers"):
        assert time_of(SECOND, decode(Pipe(first[5000:] + second))) == pytest.approx(0, abs=0.05)
    with pytest.warns(errors.DecodingWarning, match="incomplete"):
        assert time_of(SECOND, decode(Pipe(first[:-3000] + second))) == pytest.approx(8.5, abs=0.6)


@pytest.mark.parametrize(
    ("container", "codec"), [("ogg", "libopus"), ("mpegts", "mp2"), ("mp3", "libmp3lame")]
)
def test_a_burst_of_rubbish_is_passed_over_but_rubbish_to_the_end_is_an_error(container, codec):
    warnings.simplefilter("ignore", errors.DecodingWarning)
    data, rubbish = (
        encoded(container, codec, np.append(FIRST, SECOND)),
        np.random.default_rng(0).bytes(300_000),
    )
    half = len(data) // 2
    decoded = decode(Pipe(data[:half] + rubbish + data[half:], 30_000))
    assert None not in (time_of(FIRST, decoded), time_of(SECOND, decoded))
    with pytest.raises(errors.InvalidValueError, match="cannot be decoded beyond"):
        decode(Pipe(data + rubbish, 30_000))


@pytest.mark.parametrize("source", [Pipe, io.BytesIO])
def test_a_wav_goes_on_beyond_its_stated_size_but_its_tags_are_not_sound(source):
    assert decode(source(wav(FIRST) + wav(SECOND)[44:])) == pytest.approx(np.append(FIRST, SECOND), abs=0.01)
    assert len(decode(source(wav(FIRST, after=tag(b"x" * 100_000))))) == len(FIRST)


@pytest.mark.parametrize("source", [Pipe, io.BytesIO])
@pytest.mark.parametrize("text", [b"metadata by me", b"long data " * 200])
def test_the_word_data_in_a_tag_is_not_the_size_of_a_wav(source, text):
    data = wav(FIRST, before=tag(text))
    assert len(decode(source(data))) == len(FIRST)
    with pytest.warns(errors.DecodingWarning, match="s of 9"):
        decode(source(data[: -2 * RATE]))


@pytest.mark.parametrize(
    ("raw", "type", "scale"), [("s16le", "<i2", 2**15), ("s32be", ">i4", 2**31), ("f32le", "<f4", 1)]
)
@pytest.mark.parametrize("channels", [1, 2, 11])
def test_raw_samples_are_read_only_with_their_format(raw, type, scale, channels):
    data = (np.repeat(FIRST[:RATE], channels) * scale).astype(type).tobytes()
    decoded = decode(AudioFile(Pipe(data), raw=f"{raw}:{RATE}:{channels}"))
    assert np.abs(decoded - FIRST[:RATE]).max() < 0.01
    with pytest.raises(errors.InvalidValueError, match="--raw"):
        decode(Pipe(data))


@pytest.mark.parametrize(
    "raw", ["s16le", "s16le:44100", "mp3:44100:2", "s16le:0:2", "s16le:8000:0", "s16le:8000:99"]
)
def test_a_bad_raw_format_is_refused(raw):
    with pytest.raises(errors.InvalidValueError):
        AudioFile("a.pcm", raw=raw)


def test_a_track_can_be_chosen_and_its_label_is_not_the_title():
    film = encoded("matroska", "flac", FIRST, SECOND, video=True, titles=["Stereo", "Commentary"])
    with pytest.warns(errors.DecodingWarning, match=r"1 \(Stereo\), 2 \(Commentary\); using 1"):
        assert time_of(FIRST, decode(io.BytesIO(film))) == 0
    recording = Recording(AudioFile(io.BytesIO(film), track=2), RATE)
    assert (time_of(SECOND, recording.read()), recording.tags) == (0, {})
    with pytest.raises(errors.InvalidValueError, match="no audio track 3"):
        decode(AudioFile(io.BytesIO(film), track=3))


@pytest.mark.parametrize(
    ("container", "codec"), [("matroska", "pcm_s16le"), ("mpegts", "mp2"), ("mp4", "aac")]
)
def test_time_is_the_videos_when_the_sound_begins_late_and_has_a_gap(container, codec):
    film = encoded(container, codec, [(3, FIRST), (14, SECOND)], video=True)
    decoded = decode(io.BytesIO(film))
    assert [time_of(FIRST, decoded), time_of(SECOND, decoded)] == pytest.approx([3, 14], abs=0.1)


def test_time_is_the_videos_when_its_first_picture_is_stored_after_the_sound(tmp_path):
    with av.open(tmp_path / "late.mkv", "w", options={"max_interleave_delta": "1"}) as media:
        picture = media.add_stream("mpeg4", rate=1, width=32, height=32)
        sound = media.add_stream("pcm_s16le", rate=RATE, layout="mono")
        for second, samples in enumerate(np.tile(FIRST, 2).reshape(-1, 1, RATE), 5):
            frame = av.AudioFrame.from_ndarray(samples * (second < 14), "flt", "mono")
            frame.sample_rate, frame.time_base, frame.pts = RATE, Fraction(1, RATE), second * RATE
            media.mux(sound.encode(frame))
        media.mux(picture.encode(av.VideoFrame.from_ndarray(np.zeros((32, 32, 3), np.uint8))))
        media.mux(picture.encode(None))
    assert time_of(FIRST, decode(tmp_path / "late.mkv")) == 5


def test_a_wild_timestamp_does_not_become_days_of_silence():
    film = encoded("matroska", "pcm_s16le", [(0, FIRST), (500_000, SECOND)], video=True)
    assert len(decode(io.BytesIO(film))) == 18 * RATE


def test_a_pipe_that_claims_to_seek_is_read_as_a_pipe():
    class WindowsPipe(io.FileIO):
        def seekable(self):
            return True

    reading, writing = roomy_pipe()
    os.write(writing, encoded("wav", "pcm_s16le", FIRST[:1000]))
    os.close(writing)
    with WindowsPipe(reading) as pipe:
        assert len(Recording(pipe, RATE).read()) == 1000
