"""Measure the speed and memory of decoding with a 20,000-word trigram, on one core.

    python train.py model=hmm data=an4 out=runs/an4
    python scripts/large_vocabulary.py runs/an4/model.ckpt

The vocabulary is AN4's, plus random words from CMUdict. The trigram is estimated from 150,000
generated sentences, with AN4's training transcripts added once; `--foreign` leaves those out. The
generated text is not language, so the word error says little about a real task of this size.

Decoding time is processor time from the audio files of AN4's test set to the words, including the
passes of speaker adaptation. Estimating the trigram and compiling the graph are timed separately.
Peak memory is that of the whole process, including the estimation. The script takes a minute or
two. It fails if decoding is less than 5 times as fast as real time, or memory exceeds 2 GB.
"""

import argparse
import re
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import torch
from experiments.report import peak_gigabytes

import seqmodels
from seqmodels.data.corpora.named import an4
from seqmodels.features.clip_set import ClipSet
from seqmodels.features.clips import Clip
from seqmodels.graphs.cmudict.dictionary import dictionary_text, english_lexicon
from seqmodels.graphs.ngram import NGram
from seqmodels.recogniser.evaluation import evaluate, summary

MIN_TIMES_REAL_TIME, MAX_PEAK_GB = 5, 2
SENTENCE_LENGTH = 16  # words


def choose_words(
    task_words: set[str], units: Sequence[str], n_words: int, random: np.random.Generator
) -> list[str]:
    """Return `n_words` words: the task's, and random CMUdict words that use only these phones.

    The words are roughly sorted by length, so that short ones get high frequencies in generated
    text.
    """
    lexicon = english_lexicon(re.findall(r"^[a-z]+(?= )", dictionary_text(), re.MULTILINE))
    phones = set(units)
    others = [w for w in sorted(lexicon.keys() - task_words) if phones.issuperset(lexicon[w][0])]
    words = sorted(task_words) + random.permutation(others)[: n_words - len(task_words)].tolist()
    return sorted(words, key=lambda word: len(word) + random.normal(0, 3))


def generate_text(
    words: Sequence[str], n_sentences: int, random: np.random.Generator
) -> list[list[str]]:
    """Generate random sentences whose word frequencies follow Zipf's law, in the order given.

    Half of the words are drawn from 20 fixed successors of the previous word, so that n-grams
    recur.
    """
    frequency = 1 / np.arange(1, len(words) + 1)
    frequency /= frequency.sum()
    successors = random.choice(len(words), (len(words), 20), p=frequency)
    text = random.choice(len(words), (SENTENCE_LENGTH, n_sentences), p=frequency)
    for position in range(1, SENTENCE_LENGTH):
        usual = successors[text[position - 1], random.integers(20, size=n_sentences)]
        text[position] = np.where(random.random(n_sentences) < 0.5, usual, text[position])
    return np.array(words, object)[text.T].tolist()


@contextmanager
def timed(step: str) -> Iterator[None]:
    """Print the processor time that the `with` block takes, labelled as `step`."""
    start = time.process_time()
    yield
    print(f"{step}: {time.process_time() - start:.1f} s", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("checkpoint", help="a model trained with data=an4")
    parser.add_argument("--words", type=int, default=20_000)
    parser.add_argument("--sentences", type=int, default=150_000, help="sentences to generate")
    parser.add_argument(
        "--foreign", action="store_true", help="leave AN4's training transcripts out of the text"
    )
    options = parser.parse_args()
    torch.set_num_threads(1)
    recogniser, corpus = seqmodels.load(options.checkpoint), an4()

    random = np.random.default_rng(0)
    task_text = [utterance.words for utterance in corpus.split("train")]
    units = recogniser.model.topology.units
    words = choose_words(set(recogniser.grammar.words), units, options.words, random)
    text = generate_text(words, options.sentences, random)
    with timed("Estimating the trigram"):
        trigram = NGram.estimate(text if options.foreign else [*text, *task_text], 3, words)
    print(trigram)
    del text
    with timed("Finding pronunciations"):
        recogniser = recogniser.with_grammar(language_model=trigram)
    with timed("Compiling the graph, with a first clip"):
        evaluate(recogniser, ClipSet([Clip(corpus.split("train")[0])]))

    # Time everything from the audio files to the words, including speaker adaptation.
    start = time.process_time()
    scores, results = evaluate(recogniser, ClipSet(map(Clip, corpus.split("test"))))
    seconds, audio = time.process_time() - start, sum(result.duration for result in results)
    peak = peak_gigabytes()
    print(f"Decoding {audio:.0f} s of speech: {seconds:.1f} s")
    print(f"Word error: {summary(scores)}; {len(scores['failed'])} utterances failed")
    print(f"Real-time factor: {seconds / audio:.3f}, or {audio / seconds:.1f} times real time")
    print(f"Peak memory, with the estimation: {peak:.2f} GB")
    if audio / seconds < MIN_TIMES_REAL_TIME or peak > MAX_PEAK_GB:
        sys.exit(
            f"Check failed: under {MIN_TIMES_REAL_TIME} times real time, or over {MAX_PEAK_GB} GB"
        )


if __name__ == "__main__":
    main()
