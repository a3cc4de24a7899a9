"""Placement of the edges between speech and pauses, from the levels of a short-window spectrum.

An acoustic model counts breath, reverberation and some silence as part of the phone beside a pause.
Here a phone lasts as long as its own source does. A vowel or other sonorant follows the lowest
bands, which voicing dominates and breath hardly changes. A stop or fricative follows the mean level
of the bands, in which noise shows, and a final stop includes its release.

The edge is where that level is a set amount below the phone's recent peak, or nears the background.
At an end the amount is smaller in a room, where the level cannot fall fast.
"""

import math
import re
import unicodedata
from collections.abc import Container
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter, shift, uniform_filter1d

HOP = 0.005  # seconds in a frame. The durations below are in frames.
OUTWARD = 20  # the most that an edge moves into a pause
WORD_INWARD = 16  # how much of a whole-word unit is examined at each edge
FIRST_KEPT, LAST_KEPT = 2, 6  # the least that a first and a last phone keep
TRANSITION = 3  # from a vowel into a final obstruent
BACKGROUND = 60  # the most of a pause that is used to measure its level
NEARBY = 400  # on each side of an edge, for measuring the level of silence
FALL_TIME, BURST_TIME = 8, 3  # over which a fall in level and the rise of a burst are measured
LATE_RELEASE, RELEASE = 16, 10  # how far into the pause a release may start, and its usual length
MISSED_PAUSE, SMOOTHING = 41, 5  # a silence that is too long for a phone; its level's averaging
MARGIN = 8  # of such a pause, which stays with the phone until its edge is placed

# In dB.
ONSET_DROP, SONORANT_DROP, OBSTRUENT_DROP = 20.0, 16.0, 14.0  # below the phone's peak, at its edge
OUTWARD_DROP = 3.0  # the same, beyond the model's edge
FADE = 20.0 * HOP  # by which an earlier peak is discounted in each frame, since speech fades
MIN_RISE, MIN_PEAK = 2.5, 4.5  # above the background: of any speech, and of a phone with an edge
NEAR_PEAK = 12.5  # a level this close to the peak needs only `MIN_RISE`
FAINT_PEAK = 22.0  # a phone less far above the background may drop by at least the difference
BURST = 6.0  # the least rise at a stop's release

RISE, WORD_FALL = 0.25, 0.4  # shares of the peak's dB above the background that speech must exceed
FALL_SHARE, FAST_FALLS = 0.75, 0.98  # an end's drop is at most this share of this quantile of falls
SPREAD = 0.4  # frames by which the analysis window lengthens a sound
TILT = 3.0  # voicing weighs a band by this inverse power of its frequency; 2 undoes pre-emphasis
FRICATION = 800  # Hz; lower bands may hold a final obstruent's voicing, or the echo of a vowel

# Phones in ARPAbet, IPA or Latin letters. Any other lasts as long as either kind would.
_SONORANT = re.compile(r"[aeiouymnlrwæɐɑɒɔəɘɚɛɜɝɞɨɪɯɵɶʉʊʌʏøœɤŋɲɳɱɴɹɻɫɭʎʟɥɰ]", re.IGNORECASE)
_STOP = re.compile(r"(?![td]h$)[ptkbdgcqɡʈɖɟɢɓɗʄɠʛ]|jh", re.IGNORECASE)
_OBSTRUENT = re.compile(r"[ptkbdgcqɡʈɖɟɢɓɗʄɠʛfvszhxʃʒθðçʂʐɕʑχɬɸħ]|jh", re.IGNORECASE)
_PREVOICED = re.compile(r"[bdgɡɖɟɢɓɗʄɠʛvzʒðʐʑ]")  # in IPA, these may start with voicing alone


class _Rule(NamedTuple):
    """How to find where a phone fades into a pause. For a start, time is reversed.

    Attributes:
        drop: How far below the phone's peak it ends, in dB.
        kept: The fewest frames that it keeps.
        fade: The dB by which an earlier peak is discounted in each frame.
        share: The part of the peak's dB above the background that speech must exceed.
        skipped: The frames at its start that may belong to a louder phone before it.
    """

    drop: float
    kept: float
    fade: float = 0.0
    share: float = RISE
    skipped: int = 0


class WordEdges:
    """A finder of the starts and ends of speech in one clip. All times are fractional frames.

    Args:
        spectra: The natural logarithms `[T, D]` of the powers in mel bands, after pre-emphasis.
        centres: The bands' frequencies `[D]` in Hz.
        word_units: The units that span whole words. Their peak says little about their edges.
    """

    def __init__(
        self, spectra: np.ndarray, centres: np.ndarray, word_units: Container[str]
    ) -> None:
        self._word_units, decibels = word_units, spectra * (10 / math.log(10))
        voicing = 10 * np.log10(np.exp(spectra) @ centres**-TILT)
        upper = decibels[:, centres >= min(FRICATION, centres[-1])].mean(1)
        self._broad, self._upper, self._voicing = (
            median_filter(level, 3, mode="nearest") for level in (decibels.mean(1), upper, voicing)
        )
        drop = min(OBSTRUENT_DROP, _fast_fall(self._upper))
        self._obstruent_end = _Rule(drop, LAST_KEPT, FADE, skipped=TRANSITION)
        self._sonorant_end = _Rule(min(SONORANT_DROP, _fast_fall(self._voicing)), LAST_KEPT, FADE)
        smooth = uniform_filter1d(self._broad, SMOOTHING)
        middles = maximum_filter1d(smooth, MISSED_PAUSE) < np.quantile(smooth, 0.05) + MIN_PEAK
        self._is_silent = maximum_filter1d(middles, MISSED_PAUSE)

    def missed_pause(self, start: float, end: float) -> tuple[float, float] | None:
        """Return the span of a long silence inside a phone, less a margin, if there is one.

        A model can take the hiss of a whole pause for a fricative, or for a stop's closure.
        """
        silent = math.ceil(start) + np.flatnonzero(self._is_silent[math.ceil(start) : int(end)])
        longest = max(np.split(silent, np.flatnonzero(np.diff(silent) > 1) + 1), key=len)
        return (longest[0] + MARGIN, longest[-1] - MARGIN) if len(longest) >= MISSED_PAUSE else None

    def start(self, phone: str, pause: float, start: float, end: float) -> float:
        """Return where a phone starts, given its rough span and the start of the pause before."""
        rule, last = _Rule(ONSET_DROP, FIRST_KEPT), len(self._broad)
        if phone in self._word_units:
            levels, rule = [self._broad], rule._replace(drop=math.inf)
            end = min(end, start + WORD_INWARD)
        else:
            phone = _without_marks(phone)
            is_noise = _OBSTRUENT.match(phone) and not _PREVOICED.match(phone)
            levels = [] if is_noise else [self._voicing]
            levels += [] if _SONORANT.match(phone) else [self._broad]
        backward = last - end, last - start, last - pause
        return last - max(_fade_out(level[::-1], *backward, rule) for level in levels)

    def end(self, phone: str, start: float, end: float, pause: float) -> float:
        """Return where a phone ends, given its rough span and the end of the pause after it."""
        if phone in self._word_units:
            rule = _Rule(math.inf, FIRST_KEPT, share=WORD_FALL)
            return _fade_out(self._broad, max(start, end - WORD_INWARD), end, pause, rule)
        phone = _without_marks(phone)
        voiced = _fade_out(self._voicing, start, end, pause, self._sonorant_end)
        if _SONORANT.match(phone):
            return voiced
        rule, limit = self._obstruent_end, (end + pause) / 2
        if _STOP.match(phone):
            level = self._upper[round(start) : int(min(end + LATE_RELEASE, limit))]
            rises = level[BURST_TIME:] - level[:-BURST_TIME]
            if rises.max(initial=0) > BURST:
                start = round(start) + int(rises.argmax()) + 1
                end, rule = max(end, min(start + RELEASE, limit)), rule._replace(skipped=0)
        noisy = _fade_out(self._upper, start, end, pause, rule)
        return noisy if _OBSTRUENT.match(phone) else max(voiced, noisy)


def _without_marks(phone: str) -> str:
    """Return a phone decomposed and without leading marks, so that `ˈá` is classed as `a` is."""
    return unicodedata.normalize("NFD", phone).replace("c\u0327", "ç").lstrip("ˈˌ'ꜛꜜ↗↘")


def _fast_fall(level: np.ndarray) -> float:
    """Return a fall in dB that a clip's `level` `[T]` can make quickly, despite any room."""
    falls = level - shift(level, -FALL_TIME, order=0, mode="nearest")
    return FALL_SHARE * float(np.quantile(falls, FAST_FALLS))


def _fade_out(level: np.ndarray, start: float, end: float, pause: float, rule: _Rule) -> float:
    """Return the frame at which a phone's `level` `[T]`, in dB, falls into the pause after it.

    The phone spans about `start` to `end`, and the pause lasts until `pause`. The edge stays in the
    first half of the pause, and at `end` if there is no clear fall.
    """
    first, edge = round(min(start + rule.skipped, (start + end) / 2)), round(end)
    quiet = level[edge : min(round(pause), edge + BACKGROUND)]
    # A clip may stop before any pause. Then only the drop from the peak can place the edge.
    background = np.quantile(quiet, 0.25) if len(quiet) else level.min() - NEAR_PEAK
    rise = level[first : min(edge + OUTWARD, int((end + pause) / 2))] - background
    if (peak := rise[: edge - first].max(initial=0)) < MIN_PEAK:
        return end
    floor = np.quantile(level[max(0, edge - NEARBY) : edge + NEARBY], 0.05)
    if peak < FAINT_PEAK < background - floor:  # no pause, but speech that the text leaves out
        return end
    frames = np.arange(len(rise))
    recent = np.maximum.accumulate(rise + rule.fade * frames) - rule.fade * frames
    drops = np.where(frames < edge - first, max(rule.drop, FAINT_PEAK - peak), OUTWARD_DROP)
    excess = rise - np.maximum(
        recent - drops, max(MIN_RISE, min(rule.share * peak, peak - NEAR_PEAK))
    )
    # The best split into loud and quiet frames passes over a click, and keeps a creaky ending.
    last = int(excess.cumsum().argmax())
    if last == len(rise) - 1 or excess[last] <= 0:  # another sound runs into the word
        return end
    crossing = first + last + 0.5 + excess[last] / (excess[last] - excess[last + 1])
    return max(float(crossing) - SPREAD, min(start + rule.kept, end))
