"""Word error rates, their intervals, and whether two systems differ."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import kaldialign
import numpy as np

from seqmodels.base.errors import SeqmodelsError

Transcripts = Sequence[Sequence[str]]

RESAMPLES = 10_000
FEW_ERRORS = 9  # up to here the bootstrap is too narrow: it finds no error that it was not given


def score(
    references: Transcripts,
    hypotheses: Transcripts,
    speakers: Sequence[str | None] | None = None,
) -> dict[str, Any]:
    """Total errors over total words, in percent, with a 95% bootstrap interval over utterances.

    With few errors, or few words right, it reaches as far as the exact binomial one on words.
    The result holds plain JSON values. Utterances whose speaker is None count in the totals only.
    """
    edits = _edits(references, hypotheses)
    errors, words = edits.sum(1), _lengths(references)
    substitutions, deletions, insertions = edits.sum(0).tolist()
    rows: dict[str, list[int]] = {}
    if speakers is not None:
        _expect_one_each(references, speakers, "speakers")
        for row, speaker in enumerate(speakers):
            if speaker is not None:
                rows.setdefault(str(speaker), []).append(row)
    return {
        **_rate(errors, words),
        "substitutions": substitutions,
        "deletions": deletions,
        "insertions": insertions,
        "interval": _widened(_interval(errors, words), int(errors.sum()), int(words.sum())),
        "speakers": {name: _rate(errors[rows[name]], words[rows[name]]) for name in sorted(rows)},
    }


def paired_test(
    references: Transcripts, hypotheses_a: Transcripts, hypotheses_b: Transcripts
) -> dict[str, Any]:
    """Compare two systems on the same utterances.

    `difference` is the word error rate of a minus that of b, in percent, and `interval` its 95%
    bootstrap interval. `p_value` is the exact two-sided permutation test: the chance of so large a
    difference if a coin decided, for each utterance, which system gave which hypothesis.
    """
    differences = _edits(references, hypotheses_a).sum(1) - _edits(references, hypotheses_b).sum(1)
    words = _lengths(references)
    return {
        "difference": _rate(differences, words)["wer"],
        "interval": _interval(differences, words),
        "p_value": _sign_flip_p_value(differences),
    }


def confusions(
    references: Transcripts, hypotheses: Transcripts
) -> Counter[tuple[str | None, str | None]]:
    """How often each (reference word, hypothesis word) pair is aligned, correct words included.

    A deletion has None as its hypothesis word, and an insertion as its reference word.
    """
    _expect_one_each(references, hypotheses, "hypotheses")
    return Counter(
        (said or None, heard or None)
        for reference, hypothesis in zip(references, hypotheses, strict=True)
        for said, heard in kaldialign.align(reference, hypothesis, "")
    )


def _expect_one_each(references: Transcripts, others: Sequence[Any], name: str) -> None:
    if len(references) != len(others):
        raise SeqmodelsError(f"there are {len(references)} references but {len(others)} {name}")


def _edits(references: Transcripts, hypotheses: Transcripts) -> np.ndarray:
    """Substitutions, deletions and insertions per utterance, [N,3]."""
    _expect_one_each(references, hypotheses, "hypotheses")
    if any(isinstance(words, str) for words in (*references, *hypotheses)):
        raise SeqmodelsError("expected each transcript as a sequence of words, got a string")
    counts = map(kaldialign.edit_distance, references, hypotheses)
    return np.array([(c["sub"], c["del"], c["ins"]) for c in counts], np.int64).reshape(-1, 3)


def _lengths(references: Transcripts) -> np.ndarray:
    return np.array([len(words) for words in references], np.int64)


def _rate(errors: np.ndarray, words: np.ndarray) -> dict[str, Any]:
    n_errors, n_words = int(errors.sum()), int(words.sum())
    return {"wer": 100 * n_errors / max(n_words, 1), "errors": n_errors, "words": n_words}


def _interval(errors: np.ndarray, words: np.ndarray) -> list[float]:
    if len(errors) == 0:
        return [0.0, 0.0]
    # Utterances with equal counts are interchangeable, so draw how many of each kind there are.
    kinds, counts = np.unique(np.stack([errors, words], 1), axis=0, return_counts=True)
    draws = np.random.default_rng(0).multinomial(len(errors), counts / len(errors), RESAMPLES)
    drawn_errors, drawn_words = (draws @ kinds).T
    return np.percentile(100 * drawn_errors / np.maximum(drawn_words, 1), [2.5, 97.5]).tolist()


def _widened(interval: list[float], n_errors: int, n_words: int) -> list[float]:
    """Clopper and Pearson's upper end for a few errors, and their lower end for a few right."""
    from scipy.special import betaincinv

    def most(count: int) -> float:
        return (
            100 * float(betaincinv(count + 1, n_words - count, 0.975)) if count < n_words else 100
        )

    if not n_words or n_errors > n_words:
        return interval
    low, high = 100 - most(min(n_words - n_errors, FEW_ERRORS)), most(min(n_errors, FEW_ERRORS))
    return [min(interval[0], float(low)), max(interval[1], float(high))]


def _sign_flip_p_value(differences: np.ndarray) -> float:
    sizes = np.abs(differences[differences != 0])
    # chance[k]: the probability that the differences given a plus sign add up to k.
    chance = np.ones(1)
    for size in sizes:
        chance = (np.pad(chance, (0, size)) + np.pad(chance, (size, 0))) / 2
    totals = 2 * np.arange(len(chance)) - sizes.sum()
    return min(1.0, float(chance[np.abs(totals) >= abs(differences.sum())].sum()))
