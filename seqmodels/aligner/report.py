"""A self-contained web page that shows and plays the stretches of an alignment that fit worst."""

import base64
import io
from collections import Counter
from collections.abc import Iterator, Sequence
from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import numpy as np
import soundfile
from PIL import Image

from seqmodels.aligner.confidence import LOW
from seqmodels.aligner.formats import machine_notice
from seqmodels.base.files import write_atomically
from seqmodels.data.audio.reader import read_audio
from seqmodels.data.audio.spectrogram import DYNAMIC_RANGE, WINDOW, spectrogram
from seqmodels.data.utterance import Utterance
from seqmodels.decoding.transcript import Flag, Span, Transcript

MAX_STRETCHES, MAX_ROWS = 20, 20
MIN_PER_UTTERANCE = 3  # stretches that one utterance may take, however many others there are
CONTEXT, MAX_SECONDS = 1.0, 5.0  # the seconds on each side of a fault, and in a whole stretch
RATE, COLUMNS = 16000, 1200  # of the sound in Hz, and roughly of the picture
CAUSES = {
    "not_spoken": "In the transcript, but not found in the audio",
    "not_typed": "Speech that the transcript lacks",
    "doubtful": "Doubtful",
    "word": "Word",
}


class Stretch(NamedTuple):
    """A few seconds around a flag or a badly fitting word, timed from its utterance's start.

    Attributes:
        item: The index of the utterance.
        fault: The flag, or a word as a flag of the kind "word".
        confidence: The word's confidence, or None for a flag.
        start: The start of what is shown.
        end: The end of what is shown.
    """

    item: int
    fault: Flag
    confidence: float | None
    start: float
    end: float


def worst_stretches(results: Sequence[Transcript]) -> list[Stretch]:
    """Return the stretches to show: flags from the longest down, then words from the least sure.

    A fault that an earlier stretch shows gets none of its own. No utterance takes more than its
    share, until the others have nothing that needs checking.
    """
    faults: list[tuple[float, int, Flag, float | None]] = []
    for item, result in enumerate(results):
        for flag in result.flags:
            n_words = len(flag.text.split()) or 3 * (flag.end - flag.start)
            faults.append((-n_words, item, flag, None))
        for word in result.typed:
            if (confidence := word.confidence) is not None:
                fault = Flag("word", word.start, word.end, word.text)
                faults.append((confidence, item, fault, confidence))
    faults.sort(key=lambda fault: fault[:2])
    share = max(MIN_PER_UTTERANCE, MAX_STRETCHES // max(1, len(results)))
    chosen, counts = dict[int, Stretch](), Counter[int]()
    for limit, below in (share, LOW), (MAX_STRETCHES, np.inf):
        for place, (rank, item, fault, confidence) in enumerate(faults):
            if len(chosen) == MAX_STRETCHES or rank >= below:
                break
            start = fault.start - CONTEXT
            end = min(fault.end + CONTEXT, start + MAX_SECONDS)
            middle = (start + end) / 2
            if counts[item] < limit and not any(
                s.item == item and s.start <= middle <= s.end for s in chosen.values()
            ):
                chosen[place] = Stretch(item, fault, confidence, start, end)
                counts[item] += 1
    return [chosen[place] for place in sorted(chosen)]


def write_report(
    path: Path,
    utterances: Sequence[Utterance],
    results: Sequence[Transcript],
    ranking: Sequence[Any],
    transcribed_by: str | None,
) -> None:
    """Write the page, with its pictures and sounds inside it.

    Args:
        path: The HTML file.
        utterances: The utterances that were aligned.
        results: Each utterance's alignment.
        ranking: The rows of `alignment.csv`, each with `id`, `status`, `confidence` and `problem`.
        transcribed_by: The machine that made the transcripts, or None if the user gave them.
    """
    environment = jinja2.Environment(
        autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )
    template = files(__package__).joinpath("report.html").read_text("utf-8")
    page = environment.from_string(template).render(
        notice=transcribed_by and machine_notice(transcribed_by),
        statuses=Counter(row.status for row in ranking).most_common(),
        rows=ranking[:MAX_ROWS],
        n_rows=len(ranking),
        panels=[_panel(s, utterances[s.item], results[s.item]) for s in worst_stretches(results)],
        low=LOW,
        kilohertz=RATE // 2000,
    )
    with write_atomically(path) as temporary:
        temporary.write_text(page, "utf-8", "backslashreplace")


def _panel(stretch: Stretch, utterance: Utterance, result: Transcript) -> dict[str, Any]:
    """Return what the template shows of one stretch, with times from the recording's start."""
    shift = utterance.start or 0.0
    start = max(0.0, shift + stretch.start)
    samples = read_audio(utterance.audio, RATE, start, shift + stretch.end, utterance.channel)[0]
    seconds = len(samples) / RATE

    def boxes(spans: Sequence[Span]) -> Iterator[dict[str, Any]]:
        for span in spans:
            first, last = (shift + time - start for time in (span.start, span.end))
            if last > 0 and first < seconds:
                yield {"span": span, "first": max(first, 0.0), "last": min(last, seconds)}

    return {
        "id": utterance.id,
        "cause": CAUSES[stretch.fault.kind],
        "text": stretch.fault.text,
        "confidence": stretch.confidence,
        "start": start,
        "seconds": seconds,
        "picture": _picture(samples),
        "sound": _sound(samples),
        "words": list(boxes(result.typed)),
        "phones": list(boxes(result.phones)),
        "faults": list(boxes(list(dict.fromkeys([stretch.fault, *result.flags])))),
    }


def _picture(samples: np.ndarray) -> str:
    """Return the spectrogram of `samples` `[N]` as a JPEG image in base 64."""
    centred = np.pad(samples, round(WINDOW * RATE / 2) + 1, "reflect")  # so that labels line up
    levels = spectrogram(centred, RATE, COLUMNS)
    greys = 255 * ((levels.max() - levels) / DYNAMIC_RANGE).clip(0, 1)
    Image.fromarray(greys.T[::-2].astype(np.uint8)).save(file := io.BytesIO(), "JPEG", quality=70)
    return base64.b64encode(file.getvalue()).decode()


def _sound(samples: np.ndarray) -> str:
    """Return `samples` `[N]` as a WAV file in base 64."""
    soundfile.write(file := io.BytesIO(), samples.clip(-1, 1), RATE, "PCM_16", format="WAV")
    return base64.b64encode(file.getvalue()).decode()
