"""Measure letter-to-sound (grapheme-to-phoneme) errors on words held out of a lexicon.

    python scripts/letter_to_sound.py [--lexicon FILE]

One word in 20 is held out, by a hash of its spelling, and the model is trained on the rest. Its
best pronunciation for each held-out word is scored by edit distance against the nearest one in the
lexicon. Phone and word error rates are printed with and without stress marks. Training on CMUdict
takes seconds. The script fails if over 8% of the phones are wrong when stress is ignored.
"""

import argparse
import sys
import time
import zlib
from collections.abc import Callable

import kaldialign

from seqmodels.decoding.letter_to_sound import LetterToSound, Phones
from seqmodels.decoding.pronunciation import whole_cmudict
from seqmodels.graphs.lexicon import read_lexicon
from seqmodels.graphs.lexicon_expansion import unstressed

HOLD_OUT_EVERY = 20  # one word in this many is held out
MAX_PHONE_ERROR = 0.08


def phone_errors(truth: Phones, guess: Phones, normalise: Callable[[str], str]) -> int:
    """Return the edit distance between two pronunciations, after `normalise` maps each phone."""
    return kaldialign.edit_distance([*map(normalise, truth)], [*map(normalise, guess)])["total"]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--lexicon", help="default: CMUdict")
    options = parser.parse_args()
    lexicon = read_lexicon(options.lexicon, stress=True) if options.lexicon else whole_cmudict()
    # Forms such as "cat's" and "cat." are held out with their word.
    held_out = {
        w for w in lexicon if zlib.crc32(w.strip("'.").split("'")[0].encode()) % HOLD_OUT_EVERY == 0
    }
    began = time.process_time()
    training = {word: phones for word, phones in lexicon.items() if word not in held_out}
    model = LetterToSound.learn(training)
    print(f"Learned from {len(training):,} words in {time.process_time() - began:.1f} s")
    guesses = {word: (*model.guesses(word), ())[0] for word in sorted(held_out)}
    rates, n_words = {}, len(held_out)
    for name, normalise in (("stress aside", unstressed), ("with stress", str)):
        nearest = [
            min((phone_errors(phones, guess, normalise), len(phones)) for phones in lexicon[word])
            for word, guess in guesses.items()
        ]
        rates[name] = sum(errors for errors, _ in nearest) / sum(size for _, size in nearest)
        wrong = sum(errors > 0 for errors, _ in nearest) / n_words
        print(f"{name}: {rates[name]:.2%} of phones and {wrong:.1%} of {n_words:,} words wrong")
    if rates["stress aside"] > MAX_PHONE_ERROR:
        sys.exit(f"Check failed: over {MAX_PHONE_ERROR:.0%} of phones are wrong")


if __name__ == "__main__":
    main()
