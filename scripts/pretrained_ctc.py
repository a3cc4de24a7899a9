"""Word errors of a published CTC model on Mini LibriSpeech, without and with an n-gram.

    python scripts/pretrained_ctc.py ARPA [--model hf:NAME] [--data CORPUS]

The default model was trained on the validation speakers, and gets nearly all of their words right.
So the weights are chosen on noisy copies of their speech. The network's outputs are cached, so only
the first run waits for it.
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
from seqmodels.decoding.search.graph_search import Weights
from seqmodels.features.cache import FeatureCache
from seqmodels.features.clips import Clip, ClipSet
from seqmodels.features.conditions import Condition
from seqmodels.recogniser.evaluation import calibrate_fit, count_errors, evaluate, summary

N_VALID, NOISE = 40, Condition("white", 15.0)
N_KNOWN = 20_000  # words while tuning: so little speech has too few that the whole n-gram lacks
START = Weights(lm_weight=0.6, penalty=0.0, beam=20.0)
LM_WEIGHTS, PENALTIES = (0.3, 0.45, 0.6, 0.8, 1.0), (-3.0, -1.5, 0.0, 1.5)


def tuned(recogniser: seqmodels.Recogniser, speech: ClipSet) -> tuple[int, seqmodels.Recogniser]:
    """The fewest errors, and the recogniser with the weights that make them."""
    grid = [
        replace(START, lm_weight=weight, penalty=penalty)
        for weight, penalty in itertools.product(LM_WEIGHTS, PENALTIES)
    ]
    ngram, narrow = recogniser.grammar.ngram, shallow_copy(recogniser)
    common = {ngram.words[word] for word in ngram.unigrams.argsort()[-N_KNOWN:]}
    narrow.lexicon = {word: own for word, own in recogniser.lexicon.items() if word in common}
    found = narrow.recognise_with(speech, [START, *grid])[1:]  # the first makes the lattices
    errors = [count_errors(speech, results) for results in found]
    best = grid[errors.index(min(errors))]
    print(f"unknown_rate={recogniser.unknown_rate:g}: {errors}; the fewest with {best}", flush=True)
    return min(errors), recogniser.with_grammar(**vars(best))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("language_model", metavar="ARPA")
    parser.add_argument("--model", default="hf:facebook/wav2vec2-base-960h")
    parser.add_argument("--data", default="mini_librispeech", help="with a valid and a test split")
    parser.add_argument("--rates", type=float, nargs="+", default=[0.03, 0.3])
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

    closed = tuned(with_rate(0), noisy)[1]
    opened = min((tuned(with_rate(r), noisy) for r in options.rates), key=lambda pair: pair[0])[1]
    systems = {"none": greedy, "its words only": closed, "with other words spelled": opened}
    test, known = (
        ClipSet(map(Clip, corpus.split("test")), FeatureCache()),
        set(closed.grammar.words),
    )
    said, heard = test.transcripts, {}
    header = "Language model", "Word error", "Paired p", "Words that it lacks, found", "Seconds"
    print(markdown_table(header))
    for name, recogniser in systems.items():
        began = time.process_time()
        figures, results = evaluate(recogniser, test)
        seconds, heard[name] = time.process_time() - began, [own.tokens for own in results]
        pairs = zip(said, heard[name], strict=True)
        found = [word in own for words, own in pairs for word in words if word not in known]
        p_value = paired_test(said, heard[name], heard["none"])["p_value"]
        cells = name, summary(figures), f"{p_value:.2g}", f"{sum(found)} of {len(found)}"
        print(markdown_row([*cells, f"{seconds:.0f}"]), flush=True)


if __name__ == "__main__":
    main()
