"""Synthetic recordings of several sentences, whose word times are known."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from seqmodels.data.synthetic.articulation import DIGITS
from seqmodels.data.synthetic.synthesiser import Voice, speak

RATE = 8000
ANN, BOB = Voice(pitch=190, formant_scale=1.08), Voice(pitch=110, formant_scale=0.97)


class Talk(NamedTuple):
    samples: np.ndarray
    sentences: list  # of each one's words, with their times in the whole
    parts: list  # each one's samples

    def text(self, places=None):
        chosen = self.sentences if places is None else [self.sentences[n] for n in places]
        return "\n".join(" ".join(word.text for word in own) for own in chosen)

    def words(self, places=None):
        places = range(len(self.sentences)) if places is None else places
        return [word for n in places for word in self.sentences[n]]


def random_text(n_words, seed):
    return " ".join(np.random.default_rng(seed).choice(list(DIGITS), n_words))


def talk(texts, voices=(ANN,), pause=0.3):
    parts, sentences, start = [], [], 0.0
    for seed, text in enumerate(texts):
        said = speak(text, voices[seed % len(voices)], RATE, seed)
        noise = np.random.default_rng(seed).normal(0, said.samples[:200].std(), round(pause * RATE))
        parts.append(np.append(said.samples, noise).astype(np.float32))
        sentences.append([replace(w, start=w.start + start, end=w.end + start) for w in said.words])
        start += len(parts[-1]) / RATE
    return Talk(np.concatenate(parts), sentences, parts)


def times(segments):
    return np.array([(segment.start, segment.end) for segment in segments])


def assert_in_place(found, truth, tolerance=0.07):
    assert [word.text for word in found] == [word.text for word in truth]
    assert np.abs(times(found) - times(truth)).max() < tolerance
