"""Deterministic selection of test and validation sets, independent of machine and row order."""

import hashlib
import logging
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace

from seqmodels.base.errors import SeqmodelsError, format_list
from seqmodels.data.corpora.paths import fold_name
from seqmodels.data.utterance import Corpus, Utterance

log = logging.getLogger(__name__)

Speakers = str | int | Sequence[str | int] | None

HELD_OUT_SHARE = 0.1
# The fewest speakers from which whole ones are held out. Unseen speakers matter more for testing.
ENOUGH_SPEAKERS = {"test": 5, "valid": 10}
LARGEST_SPEAKER_SHARE = 0.3  # of the utterances, for all held-out speakers together
# The tolerated fraction of a held-out speaker's words missing from training: always, and at most.
UNSEEN_WORD_SHARE, LARGEST_UNSEEN_WORD_SHARE = 0.05, 0.75


def assign_splits(
    corpus: Corpus, test_speaker: Speakers = None, valid_speaker: Speakers = None
) -> Corpus:
    """Return a copy of the corpus with every utterance assigned to train, valid or test.

    `test_speaker` and `valid_speaker` replace the corpus's own test and validation sets. A split
    that is still empty is held out from training. It stays empty only if no utterance can be
    spared, as when each is the only example of its word.
    """
    testers, validators = _speaker_set(corpus, test_speaker), _speaker_set(corpus, valid_speaker)
    if both := testers & validators:
        raise SeqmodelsError(f"{', '.join(sorted(both))} cannot be in both test and validation")

    def given(utterance: Utterance) -> str:
        if utterance.speaker in testers or (utterance.split == "test" and not testers):
            return "test"
        if utterance.speaker in validators or (utterance.split == "valid" and not validators):
            return "valid"
        return "train"

    splits = {utterance.id: given(utterance) for utterance in corpus.utterances}
    if "train" not in splits.values():
        raise SeqmodelsError(f"{corpus.name} has no utterances left to train on")
    for split in ("test", "valid"):
        if split not in splits.values():
            pool = [utterance for utterance in corpus.utterances if splits[utterance.id] == "train"]
            splits |= {utterance.id: split for utterance in _hold_out(pool, split)}
    return replace(corpus, utterances=[replace(u, split=splits[u.id]) for u in corpus.utterances])


def _speaker_set(corpus: Corpus, names: Speakers) -> set[str]:
    """Return speakers' names in the corpus's own letter case. Raise an error for an unknown one."""
    if names is None:
        return set()
    known = {fold_name(u.speaker): u.speaker for u in corpus.utterances if u.speaker}
    wanted = [str(name) for name in ([names] if isinstance(names, str | int) else names)]
    for name in wanted:
        if fold_name(name) not in known:
            others = format_list(sorted(known.values())) or "none"
            raise SeqmodelsError(f'{corpus.name} has no speaker "{name}". It has: {others}')
    return {known[fold_name(name)] for name in wanted}


def _hold_out(pool: list[Utterance], split: str) -> list[Utterance]:
    """Select and log the utterances to hold out for `split`: whole speakers where possible."""
    purpose = "testing" if split == "test" else "validation"
    if held := _hold_out_speakers(pool, ENOUGH_SPEAKERS[split]):
        names = format_list(sorted({str(utterance.speaker) for utterance in held}))
        log.info("Held out for %s: %s (%d of %d utterances)", purpose, names, len(held), len(pool))
    elif held := _hold_out_utterances(pool):
        message = "Held out for %s: %d of %d utterances, from the same speakers as training"
        log.info(message, purpose, len(held), len(pool))
    else:
        log.warning("Nothing is held out for %s: no utterance can be spared", purpose)
    return held


def _hold_out_speakers(pool: list[Utterance], enough: int) -> list[Utterance]:
    """Select about a tenth of the speakers to hold out, and return their utterances.

    The result is [] with fewer than `enough` speakers. Speakers whose words all remain in the
    training set are preferred.
    """
    by_speaker = defaultdict(list)
    for utterance in pool:
        if utterance.speaker:
            by_speaker[utterance.speaker].append(utterance)
    if len(by_speaker) < enough:
        return []
    left = _word_counts(pool)
    words = {speaker: _word_counts(utterances) for speaker, utterances in by_speaker.items()}
    wanted = max(1, round(HELD_OUT_SHARE * len(by_speaker)))
    held: list[Utterance] = []
    for tolerated in (0, UNSEEN_WORD_SHARE, _expected_unseen_share(left)):
        for speaker in sorted(by_speaker, key=_stable_hash):
            small = len(held) + len(by_speaker[speaker]) <= LARGEST_SPEAKER_SHARE * len(pool)
            if wanted and small and _unseen_share(words[speaker], left) <= tolerated:
                left.subtract(words[speaker])
                held += by_speaker.pop(speaker)
                wanted -= 1
    return held


def _expected_unseen_share(words: Counter[str]) -> float:
    """Estimate the fraction of a held-out speaker's words that training will inevitably lack.

    The Good-Turing estimate is the fraction of tokens whose word occurs once. It is tripled, up to
    a cap, because each speaker's text repeats its own names and terms.
    """
    singletons = sum(count == 1 for count in words.values()) / max(1, words.total())
    return min(3 * singletons, LARGEST_UNSEEN_WORD_SHARE)


def _hold_out_utterances(pool: list[Utterance]) -> list[Utterance]:
    """Select about a tenth of the utterances to hold out, evenly over transcripts and speakers.

    They are sorted by transcript, and each run of ten gives one, from the speaker with the smallest
    share held out so far. The last training example of a word is avoided.
    """
    pool = sorted(pool, key=lambda u: (u.words, fold_name(u.speaker or ""), _stable_hash(u.id)))
    wanted = max(1, round(HELD_OUT_SHARE * len(pool)))
    left, totals = _word_counts(pool), Counter(utterance.speaker for utterance in pool)
    given: Counter[str | None] = Counter()
    held: dict[str, Utterance] = {}

    def unseen(utterance: Utterance) -> float:
        return _unseen_share(Counter(utterance.words), left)

    def take(utterance: Utterance) -> None:
        held[utterance.id] = utterance
        given[utterance.speaker] += 1
        left.subtract(utterance.words)

    for index in range(wanted):
        run = pool[index * len(pool) // wanted : (index + 1) * len(pool) // wanted]
        if spare := [utterance for utterance in run if unseen(utterance) == 0]:
            spare.sort(key=lambda u: (given[u.speaker] / totals[u.speaker], _stable_hash(u.id)))
            take(spare[0])
    # If nearly every sentence has a unique word, some such words must leave the training set.
    for utterance in sorted(pool, key=unseen):
        if len(held) < wanted / 2 and utterance.id not in held and unseen(utterance) < 1:
            take(utterance)
    return list(held.values())


def _word_counts(utterances: Iterable[Utterance]) -> Counter[str]:
    return Counter(word for utterance in utterances for word in utterance.words)


def _unseen_share(words: Counter[str], left: Counter[str]) -> float:
    """Return the fraction of some held-out words' occurrences that training would then never see.

    `words` counts the held-out words, and `left` the training set's before they are removed.
    """
    lost = sum(count for word, count in words.items() if count == left[word])
    return lost / words.total() if words else 1.0


def _stable_hash(name: str) -> bytes:
    """Return a sort key that orders names pseudo-randomly, and identically on every machine."""
    return hashlib.sha256(fold_name(name).encode(errors="replace")).digest()
