"""Holding out test and validation data, the same on every machine and in any row order."""

import hashlib
import logging
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace

from seqmodels.base.errors import SeqmodelsError, format_list
from seqmodels.data.corpora.names import fold
from seqmodels.data.utterance import Corpus, Utterance

log = logging.getLogger(__name__)

Speakers = str | int | Sequence[str | int] | None

HELD_OUT_SHARE = 0.1
# An honest test is worth a fifth of the speakers; validation is worth only a tenth.
ENOUGH_SPEAKERS = {"test": 5, "valid": 10}
LARGEST_SPEAKER_SHARE = 0.3
# The share of a held-out speaker's words that training may lack: in any corpus, and at the most.
UNSEEN_WORD_SHARE, LARGEST_UNSEEN_WORD_SHARE = 0.05, 0.75


def assign_splits(
    corpus: Corpus, test_speaker: Speakers = None, valid_speaker: Speakers = None
) -> Corpus:
    """Put every utterance in train, valid or test.

    Named speakers replace the corpus's own split of that kind. A split that is still empty is held
    out of training, and stays empty only where each utterance is its word's one example.
    """
    testers, validators = _named(corpus, test_speaker), _named(corpus, valid_speaker)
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


def _named(corpus: Corpus, names: Speakers) -> set[str]:
    if names is None:
        return set()
    known = {fold(u.speaker): u.speaker for u in corpus.utterances if u.speaker}
    wanted = [str(name) for name in ([names] if isinstance(names, str | int) else names)]
    for name in wanted:
        if fold(name) not in known:
            others = format_list(sorted(known.values())) or "none"
            raise SeqmodelsError(f'{corpus.name} has no speaker "{name}". It has: {others}')
    return {known[fold(name)] for name in wanted}


def _hold_out(pool: list[Utterance], split: str) -> list[Utterance]:
    purpose = "testing" if split == "test" else "validation"
    if held := _whole_speakers(pool, ENOUGH_SPEAKERS[split]):
        names = format_list(sorted({str(utterance.speaker) for utterance in held}))
        log.info("Held out for %s: %s (%d of %d utterances)", purpose, names, len(held), len(pool))
    elif held := _spread_utterances(pool):
        message = "Held out for %s: %d of %d utterances, from the same speakers as training"
        log.info(message, purpose, len(held), len(pool))
    else:
        log.warning("Nothing is held out for %s: no utterance can be spared", purpose)
    return held


def _whole_speakers(pool: list[Utterance], enough: int) -> list[Utterance]:
    spoken = defaultdict(list)
    for utterance in pool:
        if utterance.speaker:
            spoken[utterance.speaker].append(utterance)
    if len(spoken) < enough:
        return []
    left = _word_counts(pool)
    words = {speaker: _word_counts(utterances) for speaker, utterances in spoken.items()}
    wanted = max(1, round(HELD_OUT_SHARE * len(spoken)))
    held: list[Utterance] = []
    for tolerated in (0, UNSEEN_WORD_SHARE, _unavoidable_share(left)):
        for speaker in sorted(spoken, key=_shuffled):
            small = len(held) + len(spoken[speaker]) <= LARGEST_SPEAKER_SHARE * len(pool)
            if wanted and small and _unseen_share(words[speaker], left) <= tolerated:
                left.subtract(words[speaker])
                held += spoken.pop(speaker)
                wanted -= 1
    return held


def _unavoidable_share(words: Counter[str]) -> float:
    """With a large vocabulary, whatever is held out has words that training lacks.

    The share of words said only once estimates how many (Good and Turing). A speaker has up to a
    few times that, since a text repeats its own names and terms.
    """
    said_once = sum(count == 1 for count in words.values()) / max(1, words.total())
    return min(3 * said_once, LARGEST_UNSEEN_WORD_SHARE)


def _spread_utterances(pool: list[Utterance]) -> list[Utterance]:
    """One from each run of ten in transcript order, by whichever speaker has given least."""
    pool = sorted(pool, key=lambda u: (u.words, fold(u.speaker or ""), _shuffled(u.id)))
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
            take(min(spare, key=lambda u: (given[u.speaker] / totals[u.speaker], _shuffled(u.id))))
    # Where nearly every sentence has a word of its own, some such words have to go.
    for utterance in sorted(pool, key=unseen):
        if len(held) < wanted / 2 and utterance.id not in held and unseen(utterance) < 1:
            take(utterance)
    return list(held.values())


def _word_counts(utterances: Iterable[Utterance]) -> Counter[str]:
    return Counter(word for utterance in utterances for word in utterance.words)


def _unseen_share(words: Counter[str], left: Counter[str]) -> float:
    """The share of `words` that would have no example `left` once they were taken out."""
    lost = sum(count for word, count in words.items() if count == left[word])
    return lost / words.total() if words else 1.0


def _shuffled(name: str) -> bytes:
    return hashlib.sha256(fold(name).encode(errors="replace")).digest()
