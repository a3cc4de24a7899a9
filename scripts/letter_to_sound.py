"""Measure letter-to-sound on words that are held out of CMUdict, or of another lexicon.

python scripts/letter_to_sound.py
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

HELD_OUT = 20  # one word in so many
MAX_PHONE_ERROR = 0.08


def phone_errors(truth: Phones, guess: Phones, plain: Callable[[str], str]) -> int:
    return kaldialign.edit_distance([*map(plain, truth)], [*map(plain, guess)])["total"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lexicon", help="default: CMUdict")
    options = parser.parse_args()
    lexicon = read_lexicon(options.lexicon, stress=True) if options.lexicon else whole_cmudict()
    # Forms such as "cat's" and "cat." are held out with their word.
    held = {w for w in lexicon if zlib.crc32(w.strip("'.").split("'")[0].encode()) % HELD_OUT == 0}
    began = time.process_time()
    model = LetterToSound.learn({word: own for word, own in lexicon.items() if word not in held})
    print(f"Learned from {len(lexicon) - len(held):,} words in {time.process_time() - began:.1f} s")
    guesses = {word: (*model.guesses(word), ())[0] for word in sorted(held)}
    rates = {}
    for name, plain in (("stress aside", unstressed), ("with stress", str)):
        nearest = [
            min((phone_errors(own, guess, plain), len(own)) for own in lexicon[word])
            for word, guess in guesses.items()
        ]
        rates[name] = sum(errors for errors, _ in nearest) / sum(size for _, size in nearest)
        wrong = sum(errors > 0 for errors, _ in nearest) / len(held)
        print(f"{name}: {rates[name]:.2%} of phones and {wrong:.1%} of {len(held):,} words wrong")
    if rates["stress aside"] > MAX_PHONE_ERROR:
        sys.exit(f"Check failed: over {MAX_PHONE_ERROR:.0%} of phones are wrong")


if __name__ == "__main__":
    main()
