"""A record of a run's utterances, so that it is resumed on the same ones, wherever they now lie."""

import os
import zlib
from collections import defaultdict
from contextlib import suppress

from seqmodels.base.errors import format_list
from seqmodels.data.utterance import Corpus, Utterance

Census = dict[str, str]  # for each id, a word for each of the aspects
ASPECTS = ("in another split", "with other words", "with another speaker", "with other audio")


def census_of(corpus: Corpus) -> Census:
    return {utterance.id: _entry(utterance) for utterance in corpus.utterances}


def fingerprint(corpus: Corpus) -> str:
    """Of the speech that is not for testing."""
    spoken = sorted((u.id, u.words) for u in corpus.utterances if u.split != "test")
    return f"{zlib.crc32(ascii(spoken).encode()):x}"


def _entry(utterance: Utterance) -> str:
    size = None
    with suppress(OSError, ValueError):
        size = os.path.getsize(utterance.audio)
    audio = size, utterance.start, utterance.end, utterance.channel
    words = utterance.words, (utterance.text or "").lower().split()  # a lexicon may tell more apart
    sums = (zlib.crc32(ascii(v).encode()) for v in (words, utterance.speaker, audio))
    return " ".join([str(utterance.split), *(f"{checksum:x}" for checksum in sums)])


def changes(then: Census, now: Census) -> list[str]:
    """Such as "2 added (a, b)"."""
    ids = defaultdict(list)
    ids["added"], ids["gone"] = sorted(now.keys() - then.keys()), sorted(then.keys() - now.keys())
    for name in sorted(then.keys() & now.keys()):
        for aspect, old, new in zip(ASPECTS, then[name].split(), now[name].split(), strict=False):
            ids[aspect] += [name] * (old != new)
    return [f"{len(own)} {how} ({format_list(own, 3)})" for how, own in ids.items() if own]
