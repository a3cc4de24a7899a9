"""Word error rates with confidence intervals, and a significance test between two systems."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import kaldialign
import numpy as np

from seqmodels.base.errors import SeqmodelsError

Transcripts = Sequence[Sequence[str]]

RESAMPLES = 10_000
FEW_ERRORS = 9  # up to this count the bootstrap interval is too narrow, since it only resamples


def score(
    references: Transcripts, hypotheses: Transcripts, speakers: Sequence[str | None] | None = None
) -> dict[str, Any]:
    """Compute the word error rate, with a 95% bootstrap interval over utterances.

    The rate is total errors over total reference words. When there are few errors, or few correct
    words, the interval is widened to the exact binomial (Clopper-Pearson) one over words.

    Args:
        references: The correct words of each utterance, as a sequence of strings.
        hypotheses: The recognised words of each utterance.
        speakers: The speaker of each utterance, for per-speaker rates. An utterance whose speaker
            is None counts only in the totals. By default there are no speakers.

    Returns:
        A dict of plain JSON values: `wer` and its `interval` in percent; the counts `errors`,
        `words`, `substitutions`, `deletions` and `insertions`; and `speakers`, which maps each
        speaker to their `wer`, `errors` and `words`.

    Raises:
        SeqmodelsError: If the lists differ in length, or a transcript is an unsplit string.

    Examples:
        >>> from seqmodels.decoding.scoring import score
        >>> result = score([["one", "two"], ["six", "ten"]], [["one"], ["six", "ten"]])
        >>> result["wer"], result["deletions"]
        (25.0, 1)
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
        "interval": _widen(_bootstrap(errors, words), int(errors.sum()), int(words.sum())),
        "speakers": {name: _rate(errors[rows[name]], words[rows[name]]) for name in sorted(rows)},
    }


def paired_test(
    references: Transcripts, hypotheses_a: Transcripts, hypotheses_b: Transcripts
) -> dict[str, Any]:
    """Test whether two systems have different word error rates on the same utterances.

    Args:
        references: The correct words of each utterance, as a sequence of strings.
        hypotheses_a: The first system's words for each utterance.
        hypotheses_b: The second system's words for each utterance.

    Returns:
        A dict. `difference` is the first system's word error rate minus the second's, in percent,
        and `interval` is its 95% bootstrap interval. `p_value` is from the exact two-sided
        permutation test: the probability of so large a difference if each utterance's two
        hypotheses were assigned to the systems at random.
    """
    differences = _edits(references, hypotheses_a).sum(1) - _edits(references, hypotheses_b).sum(1)
    words = _lengths(references)
    return {
        "difference": _rate(differences, words)["wer"],
        "interval": _bootstrap(differences, words),
        "p_value": _sign_flip_p_value(differences),
    }


def confusions(
    references: Transcripts, hypotheses: Transcripts
) -> Counter[tuple[str | None, str | None]]:
    """Count the word pairs in the minimum-edit-distance alignments of references and hypotheses.

    Args:
        references: The correct words of each utterance, as a sequence of strings.
        hypotheses: The recognised words of each utterance.

    Returns:
        The count of each (reference word, hypothesis word) pair, including correct words. A
        deletion has None as its hypothesis word, and an insertion has None as its reference word.
    """
    _expect_one_each(references, hypotheses, "hypotheses")
    return Counter(
        (ref or None, hyp or None)
        for reference, hypothesis in zip(references, hypotheses, strict=True)
        for ref, hyp in kaldialign.align(reference, hypothesis, "")
    )


def _expect_one_each(references: Transcripts, others: Sequence[Any], name: str) -> None:
    if len(references) != len(others):
        raise SeqmodelsError(f"there are {len(references)} references but {len(others)} {name}")


def _edits(references: Transcripts, hypotheses: Transcripts) -> np.ndarray:
    """Count the substitutions, deletions and insertions in each utterance, `[N, 3]`."""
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


def _bootstrap(errors: np.ndarray, words: np.ndarray) -> list[float]:
    """Return the 95% bootstrap interval of the error rate in percent, from per-utterance counts."""
    if len(errors) == 0:
        return [0.0, 0.0]
    # Utterances with equal counts are interchangeable, so draw how many have each pair of counts.
    pairs, counts = np.unique(np.stack([errors, words], 1), axis=0, return_counts=True)
    draws = np.random.default_rng(0).multinomial(len(errors), counts / len(errors), RESAMPLES)
    drawn_errors, drawn_words = (draws @ pairs).T
    return np.percentile(100 * drawn_errors / np.maximum(drawn_words, 1), [2.5, 97.5]).tolist()


def _widen(interval: list[float], n_errors: int, n_words: int) -> list[float]:
    """Widen an error rate's interval to Clopper-Pearson's if few words are wrong or right."""
    from scipy.special import betaincinv

    def upper(count: int) -> float:
        if count >= n_words:
            return 100
        return 100 * float(betaincinv(count + 1, n_words - count, 0.975))

    if not n_words or n_errors > n_words:
        return interval
    low, high = 100 - upper(min(n_words - n_errors, FEW_ERRORS)), upper(min(n_errors, FEW_ERRORS))
    return [min(interval[0], float(low)), max(interval[1], float(high))]


def _sign_flip_p_value(differences: np.ndarray) -> float:
    """Return the exact two-sided p-value of the sum of integer differences under random signs."""
    sizes = np.abs(differences[differences != 0])
    # pmf[k] is the probability that the differences with a plus sign add up to k.
    pmf = np.ones(1)
    for size in sizes:
        pmf = (np.pad(pmf, (0, size)) + np.pad(pmf, (size, 0))) / 2
    totals = 2 * np.arange(len(pmf)) - sizes.sum()
    return min(1.0, float(pmf[np.abs(totals) >= abs(differences.sum())].sum()))
