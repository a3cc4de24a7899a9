"""Measure a pretrained CTC model's word error on Mini LibriSpeech, with and without an n-gram.

    python scripts/pretrained_ctc.py ARPA [--model hf:NAME] [--data CORPUS]

Three systems decode the test set: no language model, the n-gram restricted to its own words, and
the n-gram with other words spelled out. For each, the table gives the word error, a paired test
against the first, how many of the test words outside the n-gram's vocabulary appear in their clip's
hypothesis, and the processor time.

The default model was trained on the validation speakers and makes almost no errors on them. So the
language-model weight, word penalty and unknown-word rate are chosen on about 40 validation clips
with white noise at 15 dB. Few of their words are outside the n-gram, so only its 20,000 commonest
words are used while tuning. The gain from the n-gram depends on this method, which was settled with
the test errors of two other methods known, so the p-value is optimistic.

The network's outputs are cached. The first run spends about 20 minutes of one core computing them,
and its first row's time includes that. Later runs time only the search.
"""

import argparse
import itertools
import time
from dataclasses import replace

from experiments.report import markdown_row, markdown_table

import seqmodels
from seqmodels.base.copies import shallow_copy
from seqmodels.data.corpora.named import read_named
from seqmodels.decoding.scoring import paired_test
from seqmodels.decoding.search.weights import Weights
from seqmodels.features.cache import FeatureCache
from seqmodels.features.clip_set import ClipSet
from seqmodels.features.clips import Clip
from seqmodels.features.conditions import Condition
from seqmodels.recogniser.evaluation import calibrate_fit, count_errors, evaluate, summary

N_VALID, NOISE = 40, Condition("white", 15.0)
TUNING_VOCABULARY = 20_000  # words; reduced so that the validation clips contain unknown words
START = Weights(lm_weight=0.6, penalty=0.0, beam=20.0)
LM_WEIGHTS, PENALTIES = (0.3, 0.45, 0.6, 0.8, 1.0), (-3.0, -1.5, 0.0, 1.5)


def tune_weights(
    recogniser: seqmodels.Recogniser, speech: ClipSet
) -> tuple[int, seqmodels.Recogniser]:
    """Search a grid of language-model weights and word penalties for the fewest word errors.

    Returns that number of errors, and the recogniser with the best weights.
    """
    grid = [
        replace(START, lm_weight=weight, penalty=penalty)
        for weight, penalty in itertools.product(LM_WEIGHTS, PENALTIES)
    ]
    ngram, restricted = recogniser.grammar.ngram, shallow_copy(recogniser)
    common = {ngram.words[word] for word in ngram.unigrams.argsort()[-TUNING_VOCABULARY:]}
    restricted.lexicon = {
        word: pronunciations
        for word, pronunciations in recogniser.lexicon.items()
        if word in common
    }
    # START generates the lattices, which the grid's weights then rescore.
    decodings = restricted.recognise_with(speech, [START, *grid])[1:]
    errors = [count_errors(speech, results) for results in decodings]
    best = grid[errors.index(min(errors))]
    print(f"unknown_rate={recogniser.unknown_rate:g}: {errors}; the fewest with {best}", flush=True)
    return min(errors), recogniser.with_grammar(**vars(best))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("language_model", metavar="ARPA")
    parser.add_argument("--model", default="hf:facebook/wav2vec2-base-960h")
    parser.add_argument(
        "--data", default="mini_librispeech", help="a corpus with valid and test splits"
    )
    parser.add_argument(
        "--rates", type=float, nargs="+", default=[0.03, 0.3], help="unknown-word rates to try"
    )
    options = parser.parse_args()
    corpus, greedy = read_named(options.data), seqmodels.load(options.model)
    valid = corpus.split("valid")
    noisy = ClipSet(
        (Clip(u, NOISE) for u in valid[:: max(1, len(valid) // N_VALID)]), FeatureCache()
    )
    print("Noisy validation speech, with no language model:", summary(evaluate(greedy, noisy)[0]))
    print(f"A transcript is taken to be wrong below {calibrate_fit(greedy, noisy):.2f}")

    def with_rate(rate: float) -> seqmodels.Recogniser:
        return greedy.with_grammar(language_model=options.language_model, unknown_rate=rate)

    closed = tune_weights(with_rate(0), noisy)[1]
    opened = min(
        (tune_weights(with_rate(r), noisy) for r in options.rates), key=lambda pair: pair[0]
    )[1]
    systems = {"none": greedy, "its words only": closed, "with other words spelled": opened}
    test, known = (
        ClipSet(map(Clip, corpus.split("test")), FeatureCache()),
        set(closed.grammar.words),
    )
    references, hypotheses = test.transcripts, {}
    header = "Language model", "Word error", "Paired p", "Words that it lacks, found", "Seconds"
    print(markdown_table(header))
    for name, recogniser in systems.items():
        began = time.process_time()
        scores, results = evaluate(recogniser, test)
        seconds, hypotheses[name] = (
            time.process_time() - began,
            [result.tokens for result in results],
        )
        pairs = zip(references, hypotheses[name], strict=True)
        recovered = [
            word in output for words, output in pairs for word in words if word not in known
        ]
        p_value = paired_test(references, hypotheses[name], hypotheses["none"])["p_value"]
        cells = name, summary(scores), f"{p_value:.2g}", f"{sum(recovered)} of {len(recovered)}"
        print(markdown_row([*cells, f"{seconds:.0f}"]), flush=True)


if __name__ == "__main__":
    main()
