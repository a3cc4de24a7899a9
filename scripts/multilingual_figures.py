"""Measure the multilingual aligner on languages that it was not trained on.

    python scripts/multilingual_figures.py boundaries voxangeles/ [--adapt]
    python scripts/multilingual_figures.py sentences [--languages cs th]
    python scripts/multilingual_figures.py speed [--minutes 20 --adapt]

`boundaries` aligns FOLDER/corpus from IPA, and compares the phones with the TextGrids of the same
names in FOLDER/reference. Each subfolder is aligned as a corpus of its own.

`sentences` aligns Common Voice clips from their spelling, first each alone, and then joined into
one recording for each language, with no speaker labels. It counts the sentences whose start and end
both agree within 100 ms. Then a tenth of the transcripts are swapped, and it counts the flagged
sentences, in the recording and alone.

`speed` aligns one recording of such clips, repeated as needed. It gives the processor time after
start-up, and the process's peak memory.

The script fails if a figure misses its target.
"""

import argparse
import resource
import sys
import tempfile
import time
from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import cycle
from pathlib import Path

import numpy as np
import soundfile

import seqmodels
from seqmodels.aligner.accuracy import BoundaryErrors, comparable_phones
from seqmodels.aligner.pipeline import Aligner
from seqmodels.aligner.text_normalisation import Token
from seqmodels.cli.main import main as command
from seqmodels.data.audio.reader import read_audio
from seqmodels.data.corpora.layouts import read_corpus
from seqmodels.data.text.textgrid import read_textgrid
from seqmodels.data.utterance import Utterance
from seqmodels.decoding.transcript import Transcript
from seqmodels.features.clips import Clip, as_clips
from seqmodels.models.multilingual.corpus import TEST, common_voice
from seqmodels.recogniser.recogniser import Recogniser

RATE, TOLERANCE, SWAP_EVERY = 16000, 0.1, 10
COLUMNS = "within 100 ms", "swapped, flagged", "others, flagged", "swapped alone", "others alone"


def print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def boundaries(model: Recogniser, folder: Path, adapt: bool) -> list[str]:
    """Print the phone boundary errors of each subfolder and of all. Return the missed targets."""
    references = {path.stem: path for path in (folder / "reference").rglob("*.TextGrid")}
    groups, total = defaultdict(list), BoundaryErrors()
    for utterance in read_corpus(folder / "corpus").utterances:
        groups[utterance.audio.parent.name].append(utterance)

    def report(name: str, errors: BoundaryErrors) -> dict:
        f = errors.figures()
        print_row(name, f"{f['matched']} of {f['reference']}", f["mean"], f["within_20"])
        return f

    print_row("language", "phones matched", "mean error, ms", "% within 20 ms")
    for name, utterances in groups.items():
        aligner, errors = Aligner(model, language="ipa"), BoundaryErrors()
        clips, texts = list(map(Clip, utterances)), aligner.tokens(utterances)
        if adapt:
            aligner.adapt(clips, texts)
        for utterance, result in zip(utterances, aligner.align(clips, texts), strict=True):
            tiers = read_textgrid(references[utterance.audio.stem])
            wanted = tiers.get("phones") or tiers["phone"]
            for tally in (errors, total):
                tally.add(comparable_phones(result.phones, {}), comparable_phones(wanted, {}))
        report(name, errors)
    figures = report("all", total)
    targets = {"a mean of 27 ms": figures["mean"] <= 27, "72% in 20 ms": figures["within_20"] >= 72}
    return [name for name, is_met in targets.items() if not is_met]


def align_joined(
    aligner: Aligner, sounds: Sequence[np.ndarray], texts: Sequence[list[Token]]
) -> tuple[np.ndarray, np.ndarray]:
    """Align sentences as one recording. Return their spans `[N, 2]`, and which are flagged `[N]`.

    A span is timed from the start of its own clip. A flag with no text concerns the clip at its
    middle.
    """
    tokens = [token._replace(typed=str(n)) for n, text in enumerate(texts) for token in text]
    (result,) = aligner.align(list(as_clips([np.concatenate(sounds)], RATE, None)), [tokens])
    starts = np.cumsum([0, *map(len, sounds[:-1])]) / RATE
    spans, flagged = np.full((len(texts), 2), np.nan), np.zeros(len(texts), bool)
    for word in result.typed:
        n = int(word.text)
        spans[n] = np.fmin(spans[n, 0], word.start - starts[n]), word.end - starts[n]
    for flag in result.flags:
        middle = starts.searchsorted((flag.start + flag.end) / 2, "right") - 1
        flagged[list(map(int, flag.text.split())) or middle] = True
    return spans, flagged


def span_of(result: Transcript) -> tuple[float, float]:
    return (result.words[0].start, result.words[-1].end) if result.words else (np.nan, np.nan)


def count_sentences(model: Recogniser, code: str, utterances: list[Utterance]) -> Counter:
    """Return the successes and the trials, keyed by (column, True) and (column, False)."""
    aligner = Aligner(model, language=code)
    sounds, texts = [read_audio(u.audio, RATE)[0] for u in utterances], aligner.tokens(utterances)
    clips = list(as_clips(sounds, RATE, None))
    alone = aligner.align(clips, texts)
    errors = np.abs(align_joined(aligner, sounds, texts)[0] - [span_of(r) for r in alone])
    chosen, swapped = list(range(SWAP_EVERY // 2, len(texts), SWAP_EVERY)), list(texts)
    for n, other in zip(chosen, np.roll(chosen, 1), strict=True):
        swapped[n] = texts[other]
    flagged = align_joined(aligner, sounds, swapped)[1]
    wrong = aligner.align([clips[n] for n in chosen], [swapped[n] for n in chosen])
    outcomes = (
        errors.max(1) <= TOLERANCE + 1e-6,
        flagged[chosen],
        np.delete(flagged, chosen),
        [result.status != "ok" for result in wrong],
        np.delete([result.status != "ok" for result in alone], chosen),
    )
    pairs = zip(COLUMNS, outcomes, strict=True)
    return Counter((column, bool(outcome)) for column, found in pairs for outcome in found)


def sentences(model: Recogniser, languages: Sequence[str], n_clips: int) -> list[str]:
    """Print the sentence figures of each language and of all. Return the missed targets."""

    def report(name: str, counts: Counter) -> list[float]:
        shares = [
            100 * counts[c, True] / max(1, counts[c, True] + counts[c, False]) for c in COLUMNS
        ]
        print_row(name, *(f"{share:.1f}" for share in shares))
        return shares

    total = Counter()
    print_row("language", *(f"% {column}" for column in COLUMNS))
    for code in languages:
        report(code, counts := count_sentences(model, code, common_voice(code)[:n_clips]))
        total += counts
    near, caught, false, *_ = report("all", total)
    targets = {"95% in 100 ms": near >= 95, "90% flagged": caught >= 90, "3% flagged": false < 3}
    return [name for name, is_met in targets.items() if not is_met]


def speed(model: str, code: str, minutes: float, adapt: bool) -> list[str]:
    """Print the time and memory that `seqmodels align` takes. Return the missed targets."""
    sources = [(read_audio(u.audio, RATE)[0], u.text) for u in common_voice(code)]
    with tempfile.TemporaryDirectory() as folder:
        audio, lines = Path(folder, "long.wav"), []
        with soundfile.SoundFile(audio, "w", RATE, 1) as file:
            for samples, text in cycle(sources):
                if file.frames >= 60 * RATE * minutes:
                    break
                file.write(samples)
                lines.append(text)
        audio.with_suffix(".txt").write_text("\n".join(lines), encoding="utf-8")
        began = time.process_time()
        command(
            ["align", model, str(audio), f"{folder}/out", "--language", code, *["--adapt"] * adapt]
        )
        seconds = time.process_time() - began
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6  # Linux counts kilobytes
    print(f"{minutes:g} minutes took {seconds:.1f} s of processor time, and {gigabytes:.2f} GB")
    limit = 9 * minutes if adapt else minutes
    targets = {f"{limit:g} s": seconds <= limit, "2 GB": gigabytes <= 2}
    return [name for name, is_met in targets.items() if not is_met]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("measure", choices=["boundaries", "sentences", "speed"])
    parser.add_argument("folder", type=Path, nargs="?", help="for boundaries")
    parser.add_argument("--model", default="multilingual")
    parser.add_argument("--adapt", action="store_true", help="for boundaries and speed")
    parser.add_argument("--languages", nargs="+", default=TEST, help="speed uses the first")
    parser.add_argument("--clips", type=int, default=100, help="of each language, for sentences")
    parser.add_argument("--minutes", type=float, default=60, help="for speed")
    options = parser.parse_args()
    if options.measure == "speed":
        missed = speed(options.model, options.languages[0], options.minutes, options.adapt)
    elif options.measure == "sentences":
        missed = sentences(seqmodels.load(options.model), options.languages, options.clips)
    elif options.folder is None:
        parser.error("boundaries needs a folder")
    else:
        missed = boundaries(seqmodels.load(options.model), options.folder, options.adapt)
    if missed:
        sys.exit(f"Check failed: it misses {', '.join(missed)}")


if __name__ == "__main__":
    main()
