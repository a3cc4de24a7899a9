"""Measure `ar_hmm` on corpora of many speakers who each have only one to five short clips.

    python scripts/small_speakers.py runs/small_speakers [KEY=VALUE ...] [--corpora fsdd an4]

Each real speaker's clips are dealt at random to such small speakers, in training and in testing:

    fsdd    The first 20 takes, in three folds that each test on two real speakers. As in Speech
            Commands, a word lies anywhere in one second of noise, whose level differs by speaker.
    an4     The usual splits, lexicon and flat unigram.

Two systems continue from one unadapted HMM. One adapts to every speaker with 150 frames, and the
other is the default recipe, which leaves small speakers unadapted. Word error is in percent, with a
95% bootstrap interval over clips. The real speakers are fewer and more alike than those of a real
corpus of this kind.

Allow five minutes of one core. The same command resumes a stopped run.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import soundfile
from experiments.report import markdown_table
from experiments.runs import parser_for_runs, quiet_run

from seqmodels.cli.compare import read_hypotheses
from seqmodels.data.corpora.named import an4, fsdd
from seqmodels.data.text.writers import write_csv
from seqmodels.data.utterance import Utterance
from seqmodels.decoding.scoring import paired_test, score

MOST_CLIPS, TAKES, FOLDS = 5, 20, 3
LOWEST_SNR, HIGHEST_SNR = 15, 45  # dB
UNADAPTED = "stop_after=lda_mixtures", "++model.decode=false"
SYSTEMS = {"all_adapted": ["model.stages.adapt.change.min_frames=150"], "default": []}


def small_speakers(utterances: Iterable[Utterance]) -> Iterator[list[Utterance]]:
    """Deal each speaker's utterances at random into groups, and label each as a new speaker."""
    random, by_speaker = np.random.default_rng(0), defaultdict(list)
    for utterance in utterances:
        by_speaker[utterance.speaker].append(utterance)
    for speaker, own in by_speaker.items():
        shuffled = (own[index] for index in random.permutation(len(own)))
        for number in itertools.count():
            if not (group := list(itertools.islice(shuffled, random.integers(MOST_CLIPS) + 1))):
                break
            yield [replace(utterance, speaker=f"{speaker}/{number}") for utterance in group]


def in_noise(utterance: Utterance, snr: float, out: Path, random: np.random.Generator) -> Utterance:
    """Write a copy of a clip under `out`, at a random place in at least a second of white noise."""
    speech, rate = soundfile.read(utterance.audio)
    samples = random.normal(0, speech.std() * 10 ** (-snr / 20), max(rate, len(speech)))
    start = random.integers(len(samples) - len(speech) + 1)
    samples[start : start + len(speech)] += speech - speech.mean()
    soundfile.write(path := out / utterance.audio.name, samples / np.abs(samples).max() / 2, rate)
    return replace(utterance, audio=path)


def data_overrides(manifest: Path, utterances: Iterable[Utterance]) -> list[str]:
    """Write a manifest of the utterances, and return the config overrides that train on it."""
    rows = ((u.audio.resolve(), " ".join(u.words), u.speaker, u.split) for u in utterances)
    write_csv(manifest, ("audio", "text", "speaker", "split"), rows)
    return ["data=folder", f"data.root={manifest}"]


def fsdd_folds(out: Path) -> Iterator[list[str]]:
    """Yield the config overrides of each fold of FSDD, with its files written under `out`."""
    random, clips = np.random.default_rng(0), []
    taken = [u for u in fsdd().utterances if int(u.audio.stem.rpartition("_")[2]) < TAKES]
    for group in small_speakers(taken):
        snr = random.uniform(LOWEST_SNR, HIGHEST_SNR)
        clips += [in_noise(utterance, snr, out, random) for utterance in group]
    speakers = sorted({str(utterance.speaker) for utterance in taken})
    for fold in range(min(FOLDS, len(speakers))):
        tested = tuple(f"{speaker}/" for speaker in speakers[fold::FOLDS])
        split = [
            replace(u, split="test" if u.speaker.startswith(tested) else "train") for u in clips
        ]
        yield data_overrides(out / f"{fold}.csv", split)


def an4_folds(out: Path) -> Iterator[list[str]]:
    """Yield the config overrides of AN4's one fold, with its manifest written under `out`."""
    corpus = an4()
    data = data_overrides(out / "0.csv", itertools.chain(*small_speakers(corpus.utterances)))
    yield [*data, f"lexicon={corpus.lexicon}", f"grammar={corpus.language_model}"]


CORPORA = {"fsdd": fsdd_folds, "an4": an4_folds}


def measure(corpus: str, out: Path, overrides: list[str]) -> list[str]:
    """Train both systems on each fold of a corpus, and return the corpus's row of the table."""
    (out / "data").mkdir(parents=True, exist_ok=True)
    references, hypotheses = defaultdict(list), defaultdict(list)
    for fold, data in enumerate(CORPORA[corpus](out / "data")):
        recipe = "model=ar_hmm", *data, *overrides
        start = quiet_run(out / f"start_{fold}", *recipe, *UNADAPTED)["checkpoint"]
        for name, own in SYSTEMS.items():
            quiet_run(folder := out / f"{name}_{fold}", *recipe, f"init_from={start}", *own)
            _, spoken, recognised = read_hypotheses(folder)
            references[name] += spoken
            hypotheses[name] += recognised
    scores = [score(references[name], hypotheses[name]) for name in SYSTEMS]
    rates = ("{:.1f} ({:.1f} to {:.1f})".format(s["wer"], *s["interval"]) for s in scores)
    p_value = paired_test(references["default"], *hypotheses.values())["p_value"]
    return [corpus, str(scores[0]["words"]), *rates, f"{p_value:.2g}"]


def main() -> None:
    parser = parser_for_runs(__doc__)
    parser.add_argument("--corpora", nargs="+", choices=CORPORA, default=list(CORPORA))
    options = parser.parse_intermixed_args()
    rows = [measure(name, options.out / name, options.overrides) for name in options.corpora]
    print(markdown_table(["Corpus", "Words", "All adapted", "Default", "Paired p"], rows))


if __name__ == "__main__":
    main()
