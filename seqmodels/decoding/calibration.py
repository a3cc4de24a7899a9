"""Calibration of word confidences, by logistic regression on validation words (Platt scaling).

    P(the word is right)  =  sigmoid(w . f)

    f  =  (1,  the log odds of the word's posterior,  of its less certain neighbour's,  and of the
           mean posterior in its utterance,  the log of its number of units)

A posterior compares a word only with what the search considered, so it is too high where the right
word is not in the vocabulary, or the speech is unlike the training data. Such errors come in runs,
and fall mostly on short words. A Gaussian prior keeps `w` near the identity if errors are few.

Source: Platt, "Probabilistic outputs for support vector machines" (1999).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import kaldialign
import numpy as np

from seqmodels.base.serialisation import Serialisable
from seqmodels.decoding.transcript import Transcript
from seqmodels.graphs.lexicon_expansion import UNKNOWN

IDENTITY = (0.0, 1.0, 0.0, 0.0, 0.0)
PRIOR_PRECISION = np.array([1.0, 4.0, 25.0, 25.0, 4.0])
LEAST_PROBABILITY = 1e-4  # a search's beam hides smaller differences from 0 and 1
N_BINS = 10  # of equal width, for the expected calibration error


@dataclass(frozen=True)
class Calibration(Serialisable):
    """A map from words' posteriors to the probabilities that they are right.

    Attributes:
        weights: The coefficients `w` of the logistic regression.
    """

    weights: tuple[float, ...] = IDENTITY

    @classmethod
    def fit(
        cls, results: Sequence[Transcript], references: Sequence[Sequence[str]]
    ) -> "Calibration":
        """Estimate the map from transcripts with uncalibrated confidences, and the true words."""
        from scipy.optimize import minimize  # slow to import

        pairs = [(r, words) for r, words in zip(results, references, strict=True) if _is_scored(r)]
        if not pairs:
            return cls()
        features = np.concatenate([_features(result) for result, _ in pairs])
        signs = 2.0 * np.concatenate([are_right(*pair) for pair in pairs]) - 1

        def loss(weights: np.ndarray) -> float:
            prior = PRIOR_PRECISION @ (weights - IDENTITY) ** 2 / 2
            return float(np.logaddexp(0, -signs * (features @ weights)).sum() + prior)

        return cls(tuple(minimize(loss, np.array(IDENTITY)).x.round(4).tolist()))

    def __call__(self, result: Transcript) -> Transcript:
        """Return one utterance's transcript with its words' confidences calibrated."""
        if not _is_scored(result):
            return result
        shares = (1 + np.tanh(_features(result) @ self.weights / 2)) / 2
        pairs = zip(result.words, shares.tolist(), strict=True)
        return replace(result, words=tuple(replace(w, confidence=share) for w, share in pairs))


def are_right(result: Transcript, reference: Sequence[str]) -> np.ndarray:
    """Return whether each of a transcript's words matches the reference, by edit distance."""
    pairs = kaldialign.align(reference, [word.text for word in result.words], "")
    return np.array([said == found != UNKNOWN for said, found in pairs if found], bool)


def expected_calibration_error(
    results: Sequence[Transcript], references: Sequence[Sequence[str]]
) -> float:
    """Return the mean gap between confidence and accuracy, over words in ten bins of confidence."""
    confidences = np.array([word.confidence for result in results for word in result.words], float)
    right = np.concatenate([are_right(*pair) for pair in zip(results, references, strict=True)])
    bins = (confidences * N_BINS).astype(int).clip(max=N_BINS - 1)
    return float(np.abs(np.bincount(bins, confidences - right)).sum() / max(1, len(right)))


def _is_scored(result: Transcript) -> bool:
    return bool(result.words) and result.words[0].confidence is not None


def _features(result: Transcript) -> np.ndarray:
    """Return the regression's inputs `[words, 5]` for a transcript that has confidences."""
    own = np.array([word.confidence for word in result.words], float)
    padded = np.pad(own, 1, "reflect")  # a word at an end has one neighbour, and a lone one itself
    shares = np.stack([own, np.minimum(padded[:-2], padded[2:]), np.full_like(own, own.mean())], 1)
    shares = shares.clip(LEAST_PROBABILITY, 1 - LEAST_PROBABILITY)
    edges = np.array([(word.start, word.end) for word in result.words])
    n_units = np.diff(np.searchsorted([phone.start for phone in result.phones], edges), axis=1)
    return np.hstack(
        [np.ones_like(n_units), np.log(shares / (1 - shares)), np.log(n_units.clip(1))]
    )
