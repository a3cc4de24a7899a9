"""Checksums of a corpus, to check that a run continues on the same utterances, wherever stored."""

import os
import zlib
from collections import defaultdict
from contextlib import suppress

from seqmodels.base.errors import format_list
from seqmodels.data.utterance import Corpus, Utterance

CorpusRecord = dict[str, str]  # for each utterance id, a field for each of ASPECTS
ASPECTS = ("in another split", "with other words", "with another speaker", "with other audio")


def corpus_record(corpus: Corpus) -> CorpusRecord:
    """Return each utterance's split and checksums of its words, speaker and audio, by id."""
    return {utterance.id: _entry(utterance) for utterance in corpus.utterances}


def fingerprint(corpus: Corpus) -> str:
    """Return one checksum of the ids and words of the training and validation utterances."""
    spoken = sorted((u.id, u.words) for u in corpus.utterances if u.split != "test")
    return f"{zlib.crc32(ascii(spoken).encode()):x}"


def _entry(utterance: Utterance) -> str:
    """Return an utterance's split, and checksums of its words, speaker, and file size and span."""
    size = None
    with suppress(OSError, ValueError):
        size = os.path.getsize(utterance.audio)
    audio = size, utterance.start, utterance.end, utterance.channel
    # a lexicon may use raw spellings
    words = utterance.words, (utterance.text or "").lower().split()
    sums = (zlib.crc32(ascii(v).encode()) for v in (words, utterance.speaker, audio))
    return " ".join([str(utterance.split), *(f"{checksum:x}" for checksum in sums)])


def describe_changes(before: CorpusRecord, after: CorpusRecord) -> list[str]:
    """Compare two results of `corpus_record`, and return phrases like "2 added (a, b)"."""
    ids = defaultdict(list)
    ids["added"] = sorted(after.keys() - before.keys())
    ids["gone"] = sorted(before.keys() - after.keys())
    for name in sorted(before.keys() & after.keys()):
        fields = zip(ASPECTS, before[name].split(), after[name].split(), strict=False)
        for aspect, old, new in fields:
            ids[aspect] += [name] * (old != new)
    return [f"{len(names)} {how} ({format_list(names, 3)})" for how, names in ids.items() if names]
