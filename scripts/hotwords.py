"""Measure how many hot words a model finds, what they cost other words, and the time to add them.

    python scripts/hotwords.py english --split valid --others 15 --boosts 1.5 3 5 7 --adapt-once
    python scripts/hotwords.py english --split test --others 25

The hot words are the first 50 words of shuffled sentences that the language model lacks. Those
sentences are decoded, each alone, together with `--others` sentences that have no hot word.

Finding a hot word also removes errors around it, which could hide new errors elsewhere. So the word
error of the sentences without hot words is given too. The script fails if, at any boost, under 70%
of the occurrences are found or either error rate rises by 0.3 points.
"""

import argparse
import random
import sys
import time
from collections.abc import Collection, Sequence

import kaldialign
from experiments.report import markdown_table

import seqmodels
from seqmodels.data.corpora.named import read_named
from seqmodels.data.utterance import Utterance
from seqmodels.features.clip_set import ClipSet
from seqmodels.features.clips import Clip
from seqmodels.recogniser.recogniser import HOTWORD_BOOST

MIN_RECALL, MAX_RISE = 70, 0.3  # percent, and points
HEADER = (
    "Boost",
    "Hot words found, %",
    "False alarms",
    "Error on other words, %",
    "Error in sentences without hot words, %",
    "CPU seconds to add",
)


def choose(
    utterances: list[Utterance], vocabulary: Collection[str], n_words: int, n_others: int
) -> tuple[set[str], list[Utterance]]:
    """Return words outside the vocabulary, and sentences that have them or have none of them."""
    shuffled = random.Random(0).sample(utterances, len(utterances))
    first_seen: dict[str, Utterance] = {}
    for utterance in shuffled:
        for word in utterance.words:
            if word not in vocabulary and len(first_seen) < n_words:
                first_seen.setdefault(word, utterance)
    others = [u for u in shuffled if first_seen.keys().isdisjoint(u.words)][:n_others]
    return set(first_seen), [*{u.id: u for u in first_seen.values()}.values(), *others]


def measure(
    utterances: Sequence[Utterance], results: Sequence[seqmodels.Transcript], hotwords: set[str]
) -> tuple[float, int, float, float]:
    """Return the recall, the number of false alarms and the two error rates of the table."""
    pairs, plain = [], []
    for utterance, result in zip(utterances, results, strict=True):
        pairs += (aligned := kaldialign.align(utterance.words, result.tokens, ""))
        plain += aligned if hotwords.isdisjoint(utterance.words) else []

    def error_rate(chosen: list[tuple[str, str]]) -> float:
        return 100 * sum(a != b for a, b in chosen) / max(1, sum(a != "" for a, _ in chosen))

    recall = 100 - error_rate([pair for pair in pairs if pair[0] in hotwords])
    false_alarms = sum(a != b and b in hotwords for a, b in pairs)
    other = error_rate([pair for pair in pairs if pair[0] not in hotwords])
    return recall, false_alarms, other, error_rate(plain)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("checkpoint")
    parser.add_argument("--corpus", default="mini_librispeech")
    parser.add_argument("--split", default="valid", help="choose a boost only on valid")
    parser.add_argument("--words", type=int, default=50, help="the number of hot words")
    parser.add_argument("--others", type=int, default=50, help="sentences without hot words")
    parser.add_argument("--boosts", type=float, nargs="+", default=[HOTWORD_BOOST])
    parser.add_argument("--adapt-once", action="store_true", help="adapt only without hot words")
    options = parser.parse_args()
    base, split = (
        seqmodels.load(options.checkpoint),
        read_named(options.corpus).split(options.split),
    )
    hotwords, utterances = choose(split, set(base.grammar.words), options.words, options.others)
    speech = ClipSet(Clip(utterance, alone=True) for utterance in utterances)
    adapted = base.adapt(speech)
    results = base.recognise(adapted)
    spoken = [word for utterance in utterances for word in utterance.words]
    n_plain = sum(len(u.words) for u in utterances if hotwords.isdisjoint(u.words))
    print(
        f"{len(utterances)} sentences, {sum(result.duration for result in results):.0f} s, "
        f"{len(spoken)} words ({n_plain} in sentences without hot words), "
        f"{sum(word in hotwords for word in spoken)} occurrences of {len(hotwords)} hot words"
    )
    row, before = (
        "| {} | {:.1f} | {} | {:.2f} | {:.2f} | {} |",
        measure(utterances, results, hotwords),
    )
    print(f"\n{markdown_table(HEADER)}\n{row.format('none', *before, '')}", flush=True)
    base.with_hotwords(hotwords)  # loads CMUdict and the letter-to-sound model
    passed = True
    for boost in options.boosts:
        began = time.process_time()
        hot = base.with_hotwords(hotwords, boost=boost)
        for model in [hot.model, *([hot.adaptation.model] if hot.adaptation else [])]:
            hot._search(model, hot.weights)  # speaker adaptation may have its own graph
        seconds = f"{time.process_time() - began:.2f}"
        results = hot.recognise(adapted if options.adapt_once else hot.adapt(speech))
        after = measure(utterances, results, hotwords)
        print(row.format(boost, *after, seconds), flush=True)
        rise = max(after[2] - before[2], after[3] - before[3])
        passed &= after[0] >= MIN_RECALL and rise < MAX_RISE
    if not passed:
        sys.exit(f"Check failed: under {MIN_RECALL}% found, or errors rose by {MAX_RISE} points")


if __name__ == "__main__":
    main()
