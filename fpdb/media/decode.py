"""Turn any source of sound into a stream of mono samples at one rate, in bounded memory."""

import contextlib
import itertools
import os
import warnings
from collections.abc import Generator, Iterable, Iterator
from numbers import Real
from typing import IO, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fpdb.errors import DecodingWarning, InvalidTypeError, InvalidValueError, MissingFileError, StorageError
from fpdb.media.containers import BLOCK_SECONDS, Block, Container
from fpdb.media.sources import MAX_CHANNELS, MAX_RATE, MIN_RATE, AudioFile, name_of, raw_format
from fpdb.wording import cause_of

AudioSource: TypeAlias = str | os.PathLike[str] | IO[bytes] | AudioFile | tuple[ArrayLike, float]
Samples: TypeAlias = NDArray[np.float32]
Chunks: TypeAlias = Iterable[tuple[Samples, float]]
"""Mono samples, each run of them with its rate."""

MAX_SAMPLE = 2.0**36  # above any integer scale, yet its spectrum cannot overflow float32

# Channels that are more opposed than this are taken to be wired the wrong way round.
CANCELLING_CORRELATION = -0.8


class Recording:
    """A path, a binary file (which may be a live pipe), an `AudioFile` or `(samples, rate)`, to be read once.

    Iterating yields mono float32 chunks at `rate`. Afterwards `tags` holds the title, artist and album
    that the file gave, and `seconds` the length of what was decoded. With `to_the_end`, it is an error and
    not only a warning if the decoders give up before the end.
    """

    def __init__(self, source: AudioSource, rate: float, *, to_the_end: bool = False) -> None:
        self._track, self._raw = (source.track, source.raw) if isinstance(source, AudioFile) else (None, None)
        self.source = source.file if isinstance(source, AudioFile) else source
        self.rate, self._to_the_end = rate, to_the_end
        self.name = _describe(self.source)
        self.tags: dict[str, str] = {}
        self.seconds = 0.0

    def __iter__(self) -> Generator[Samples, None, None]:
        return resampled(self.mono(), self.rate)

    def mono(self) -> Generator[tuple[Samples, float], None, None]:
        """Chunks that are mixed down but not resampled, each with its rate."""
        mixer = _Mixer()
        for channels, rate in self._blocks():
            self._check_format(len(channels), rate)
            self.seconds += len(channels[0]) / rate
            yield mixer.mix([_to_float(channel) for channel in channels]), rate

    def read(self) -> Samples:
        """All the samples at once."""
        return np.concatenate([np.empty(0, np.float32), *self])

    def metadata(self) -> dict[str, Any]:
        """The tags and the duration, once the recording has been read."""
        return {**self.tags, "duration": round(self.seconds, 3)}

    def _blocks(self) -> Iterator[Block]:
        if isinstance(self.source, tuple):
            yield from self._array_blocks(*self.source)
            return
        try:
            with self._open() as file:
                container = Container(
                    file, self.name, self._track, raw_format(self._raw) if self._raw else None
                )
                self.tags = container.tags
                yield from container.blocks()
        except FileNotFoundError:
            raise MissingFileError(f"{self.name} does not exist. Check the path.") from None
        except OSError as error:
            raise StorageError(f"{self.name} cannot be read: {cause_of(error)}.") from error
        if container.gave_up and self._to_the_end:
            raise InvalidValueError(
                f"{self.name} cannot be decoded beyond {self.seconds:.0f} s: {container.damage}. "
                "Check its source."
            )
        if container.damage:
            message = f"{self.name} is damaged or cut off ({container.damage}); using what could be decoded."
            warnings.warn(message, DecodingWarning, stacklevel=2)

    def _open(self) -> contextlib.AbstractContextManager[Any]:
        """Python opens the file, so that FFmpeg never gets to read a name as a URL or a pattern."""
        if not isinstance(self.source, str | os.PathLike):
            return contextlib.nullcontext(self.source)
        try:
            return open(self.source, "rb")
        except ValueError as error:
            raise InvalidValueError(f"{self.name!r} is not a usable path: {error}.") from None

    def _array_blocks(self, samples: ArrayLike, rate: float) -> Iterator[Block]:
        try:
            array = np.asarray(samples)
        except ValueError as error:
            raise InvalidValueError(f"The samples do not form an array: {error}") from None
        if array.dtype.kind not in "fiu" or array.ndim not in (1, 2):
            raise InvalidValueError(
                f"Samples must be a 1-D or 2-D array of real numbers, not {array.ndim}-D {array.dtype}."
            )
        if not isinstance(rate, Real):
            raise InvalidTypeError(f"The rate in (samples, rate) must be a number of hertz, not {rate!r}.")
        # Libraries disagree on which axis is time. It is the longer one.
        channels = np.atleast_2d(array.T if array.ndim == 2 and len(array) > array.shape[1] else array)
        self._check_format(len(channels), rate)
        step = int(rate * BLOCK_SECONDS)
        for start in range(0, channels.shape[1] if channels.size else 0, step):
            yield Block(list(channels[:, start : start + step]), float(rate))

    def _check_format(self, channels: int, rate: float) -> None:
        if not MIN_RATE <= rate <= MAX_RATE:
            raise InvalidValueError(
                f"{self.name} has a rate of {rate} Hz, outside {MIN_RATE} to {MAX_RATE}. Resample it."
            )
        if channels > MAX_CHANNELS:
            raise InvalidValueError(f"{self.name} has {channels} channels, over {MAX_CHANNELS}. Mix it down.")


def resampled(chunks: Chunks, rate: float) -> Generator[Samples, None, None]:
    """Bring chunks of any rates to one rate."""
    import soxr

    for source_rate, run in itertools.groupby(chunks, key=lambda chunk: chunk[1]):
        resampler = soxr.ResampleStream(source_rate, rate, 1, quality="MQ")
        for samples, _ in run:
            yield resampler.resample_chunk(samples)
        yield resampler.resample_chunk(np.empty(0, np.float32), last=True)


def _describe(source: object) -> str:
    if isinstance(source, tuple) and len(source) == 2:
        return "The array of samples"
    if (name := name_of(source)) is not None:
        return name
    raise InvalidTypeError(
        f"Audio is a path, a file opened in binary mode or (samples, rate), not {type(source).__name__}."
    )


def _to_float(channel: NDArray[Any]) -> Samples:
    if channel.dtype.kind == "f":
        with np.errstate(over="ignore"):
            return np.ascontiguousarray(channel, np.float32)
    # 64-bit integers come from lists of Python numbers, not from a 64-bit converter.
    full_scale = 2.0 ** (15 if channel.itemsize == 8 else 8 * channel.itemsize - 1)
    samples: Samples = np.multiply(channel, 1 / full_scale, dtype=np.float32)
    return samples - np.float32(1) if channel.dtype.kind == "u" else samples


class _Mixer:
    """Averages channels, turning over any that would cancel the loudest."""

    def __init__(self) -> None:
        self.inverted: set[int] = set()

    def mix(self, channels: list[Samples]) -> Samples:
        with np.errstate(over="ignore", invalid="ignore"):
            energies = [float(channel @ channel) for channel in channels]
        if not sum(energies) < MAX_SAMPLE**2:
            channels = [np.where(np.abs(channel) < MAX_SAMPLE, channel, 0) for channel in channels]
            energies = [float(channel @ channel) for channel in channels]
        if len(channels) == 1:
            return channels[0]

        loudest = energies.index(max(energies))
        mixed = -channels[loudest] if loudest in self.inverted else channels[loudest].copy()
        for index, channel in enumerate(channels):
            if index == loudest:
                continue
            agreement = float(channel @ channels[loudest])
            opposed = agreement < CANCELLING_CORRELATION * (energies[index] * energies[loudest]) ** 0.5
            # Between the two tests nothing changes, so that wide stereo does not flip back and forth.
            if opposed or agreement > 0:
                invert = opposed != (loudest in self.inverted)
                (self.inverted.add if invert else self.inverted.discard)(index)
            (np.subtract if index in self.inverted else np.add)(mixed, channel, out=mixed)
        mixed *= np.float32(1 / len(channels))
        return mixed
