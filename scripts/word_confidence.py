"""Measure how well the aligner's confidences separate wrong words and phones from right ones.

    python scripts/word_confidence.py english --every 4

Half of the sentences get errors in about a tenth of their words. An error replaces a word by one
drawn from the corpus, replaces it by a word that differs in one phone, or inserts a word that was
not spoken. The script reports the area under the ROC curve (AUC), which is the probability that a
wrong item gets a lower confidence than a right one, and the shares below a confidence of 0.5.
Words that the aligner leaves out as not spoken have no confidence, and are counted separately.
A phone counts as wrong if it is the changed one, and as right in a sentence without errors.
"""

import argparse
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.stats import mannwhitneyu

import seqmodels
from seqmodels.aligner.confidence import LOW, utterance_confidence
from seqmodels.aligner.pipeline import Aligner
from seqmodels.aligner.text_normalisation import Token
from seqmodels.data.corpora.named import read_named
from seqmodels.data.utterance import Utterance
from seqmodels.decoding.transcript import Transcript
from seqmodels.features.clips import Clip

ERROR_RATE = 0.1  # of the words, in the sentences that get errors
RIGHT, KINDS = "right", ("replaced", "one phone changed", "inserted")

Pronunciations = Mapping[str, Sequence[tuple[str, ...]]]


class Label(NamedTuple):
    """Whether a word is right, or else its kind of error and the index of any changed phone."""

    kind: str = RIGHT
    changed: int | None = None


def minimal_pairs(lexicon: Pronunciations) -> dict[str, list[tuple[str, int]]]:
    """Map each word to those that differ from it in one phone, each with that phone's index."""
    groups, pairs = defaultdict(list), defaultdict(list)
    for word, (phones, *_) in lexicon.items():
        for n in range(len(phones)):
            groups[phones[:n], phones[n + 1 :]].append(word)
    for (before, _), group in groups.items():
        for word in group:
            others = (other for other in group if set(lexicon[other]).isdisjoint(lexicon[word]))
            pairs[word] += [(other, len(before)) for other in others]
    return pairs


def with_errors(
    sentences: Sequence[Utterance], lexicon: Pronunciations, random: np.random.Generator
) -> tuple[list[Utterance], list[list[Label]]]:
    """Put errors into every second sentence; return the sentences and each word's label."""
    spoken = [word for sentence in sentences for word in sentence.words if word in lexicon]
    pairs = minimal_pairs({word: lexicon[word] for word in sorted(set(spoken))})
    changed, labels = [], []
    for number, sentence in enumerate(sentences):
        words = []
        for word in sentence.words:
            kind = KINDS[random.integers(3)] if random.random() < ERROR_RATE * (number % 2) else ""
            other = spoken[random.integers(len(spoken))]
            if kind == "inserted":
                words += [(other, Label(kind)), (word, Label())]
            elif kind == "replaced" and set(lexicon[other]).isdisjoint(lexicon.get(word, ())):
                words.append((other, Label(kind)))
            elif kind == "one phone changed" and pairs[word]:
                other, place = pairs[word][random.integers(len(pairs[word]))]
                words.append((other, Label(kind, place)))
            else:
                words.append((word, Label()))
        changed.append(replace(sentence, words=tuple(word for word, _ in words), text=None))
        labels.append([label for _, label in words])
    return changed, labels


def confidences_by_kind(
    results: Sequence[Transcript], labels: Sequence[list[Label]]
) -> dict[str, list[float]]:
    """Group the confidences of words, phones and sentences. A word's `typed` text is its index."""
    found = defaultdict(list)
    for result, own in zip(results, labels, strict=True):
        is_clean = all(label.kind == RIGHT for label in own)
        found["right sentences" if is_clean else "wrong sentences"].append(
            utterance_confidence(result) or 0.0
        )
        found["right phones"] += [phone.confidence for phone in result.phones if is_clean]
        for word in result.typed:
            kind, changed = own[int(word.text)]
            found[kind].append(word.confidence)
            phones = [phone for phone in result.phones if word.start <= phone.start < word.end]
            if changed is not None and changed < len(phones):
                found["wrong phones"].append(phones[changed].confidence)
    return found


def separation(wrong: Sequence[float], right: Sequence[float]) -> str:
    """Describe how well two groups' confidences are separated."""
    if not (wrong and right):
        return "too few to measure"
    area = mannwhitneyu(right, wrong).statistic / (len(right) * len(wrong))
    low = [f"{np.mean(np.less(group, LOW)):.1%} of {len(group)}" for group in (wrong, right)]
    return f"AUC {area:.3f}; under {LOW} are {low[0]} wrong and {low[1]} right"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("checkpoint")
    parser.add_argument("--corpus", default="mini_librispeech")
    parser.add_argument("--split", default="test", choices=["train", "valid", "test"])
    parser.add_argument("--every", type=int, default=1, help="use one sentence in this many")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    aligner = Aligner(seqmodels.load(options.checkpoint))
    sentences = read_named(options.corpus).split(options.split)[:: options.every]
    aligner.tokens(sentences)  # looks up the pronunciations
    lexicon = {
        word: [tuple(phone.rstrip("012") for phone in phones) for phones in pronunciations]
        for word, pronunciations in aligner.vocabulary.entries.items()
    }
    sentences, labels = with_errors(sentences, lexicon, np.random.default_rng(options.seed))
    texts = [
        [Token(str(n), ((word,),)) for n, word in enumerate(sentence.words)]
        for sentence in sentences
    ]
    found = confidences_by_kind(aligner.align(list(map(Clip, sentences)), texts), labels)
    wrong = [value for kind in KINDS for value in found[kind]]
    n_wrong = sum(label.kind != RIGHT for own in labels for label in own)
    print(f"{n_wrong - len(wrong)} of {n_wrong} wrong words are left out")
    print("words:", separation(wrong, found[RIGHT]))
    for kind in KINDS:
        print(f"  {kind}:", separation(found[kind], found[RIGHT]))
    for items in "phones", "sentences":
        print(f"{items}:", separation(found[f"wrong {items}"], found[f"right {items}"]))


if __name__ == "__main__":
    main()
