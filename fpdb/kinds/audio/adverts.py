"""Tells a stored advert from another advert over the same music.

Another voice lowers the agreement, as interference does. But noise, a room or a codec leaves the strongest
bits right, and a voice over the stored advert leaves more than two different voices do. Music under a louder
voice can score as low as another advert, so only short tracks that hold speech themselves are doubted.

The figures are the 5th to 95th percentiles of 32 pieces of music mixed with 4 voices.
tools/evaluations/adverts.py checks the outcome on other mixtures.
"""

import numpy as np

from fpdb.kinds.audio.fingerprints import frame_counts, stored_words
from fpdb.kinds.audio.plays import CHANCE, SECOND, Play, facing
from fpdb.kinds.audio.runs import Reals
from fpdb.kinds.audio.subprints import BITS, Words
from fpdb.store import View

_LONGEST = 125 * SECOND  # The longest usual slot for an advert is two minutes.
# `_speechiness` is 0.11 to 0.17 for music, and 0.16 to 0.23 with a voice as loud as the music.
_SPEECH = 0.16
# The stored advert under a second voice as loud agrees by 0.48 to 0.62. Another advert agrees by 0.13 to 0.42
# if its voice is as loud as the music, and by 0.05 to 0.25 if it is 6 dB louder.
_CLEAR = 0.42
# In noise or a room, the stored advert's strongest bits agree by 0.96 or more, and another's by up to 0.49.
_STRONG = 0.7
_STRONGEST_SHARE = 0.1  # of the frames
_SHORTEST = 5 * SECOND  # Speech cannot be told from music in less.
_GOES_ON = 2.5  # standard deviations, which unrelated sound passes about once in 150 times


def is_another_advert(view: View, play: Play) -> bool:
    """Whether what matched is the music of a stored advert, without its words."""
    item = play.alignment.item
    if item < 0 or not _SHORTEST < (frames := int(frame_counts(view, item)[0])) < _LONGEST:
        return False
    if _speechiness(stored_words(view, item, 0, frames)[0]) < _SPEECH:
        return False
    if play.coverage < 0.5:
        # The music before or after the words matches clearly. Under the other voice it may go on faintly.
        matched = facing(view, play.alignment, np.arange(play.start, play.stop))[1]
        if _speechiness(matched) < _SPEECH or any(map(_is_above_chance, (play.before, play.after))):
            return True
        # So short a match at one end, with other sound beside it, is the opening or closing music.
        beyond = [(each == -1).any() for each in (play.before[-SECOND:], play.after[:SECOND])]
        if len(matched) < _SHORTEST and any(beyond) and min(len(play.before), len(play.after)) >= SECOND:
            return True
    _, strengths, strong_agreements = play.comparison
    strongest = strong_agreements[strengths >= np.quantile(strengths, 1 - _STRONGEST_SHARE)]
    return bool(np.median(play.levels) < _CLEAR and np.nan_to_num(strongest).mean() < _STRONG)


def _is_above_chance(agreements: Reals) -> bool:
    inside = agreements[agreements > -1]
    return bool(inside.sum() > _GOES_ON * CHANCE * np.sqrt(SECOND * len(inside)))


def _speechiness(words: Words) -> float:
    """Syllables turn many bits over together, and a voice's harmonics move across neighbouring bands."""
    signs = 2.0 * np.unpackbits(words[words != 0].astype(">u4").view(np.uint8)).reshape(-1, BITS) - 1
    if len(signs) < SECOND:
        return 0.0
    syllables = (signs[4:] * signs[:-4]).mean(axis=1).std()  # 4 frames are about a syllable
    harmonics = (signs[:, 1:] * signs[:, :-1]).mean() - (signs[:, 2:] * signs[:, :-2]).mean()
    return float(syllables + 0.3 * harmonics)  # the weight gives both the same spread
