"""`seqmodels align`: a TextGrid for each utterance, CTM files, and a table of scores."""

import logging
import tempfile
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from seqmodels.cli.recognise import open_recogniser, read_utterances
from seqmodels.data.text.writers import write_csv, write_ctm, write_textgrid
from seqmodels.decoding.evaluation import report_failures
from seqmodels.errors import FileError, listed
from seqmodels.features.cache import FeatureCache
from seqmodels.features.speech import Clip, Speech

log = logging.getLogger(__name__)

IN_THE_WAY = "exists already and would be lost; choose another OUT_DIR"


def align(corpus: str, allow_commands: bool, out: str, **model: Any) -> int:
    """A TextGrid's times count from the start of the recording, a CTM's from the utterance's.

    The table is written last. A folder without one is finished, if that changes no file in it.
    """
    if (table := Path(out, "alignment.csv")).exists():
        raise FileError(table, IN_THE_WAY)
    recogniser = open_recogniser(**model)
    utterances = read_utterances(corpus, allow_commands, recogniser)
    counts = Counter(word for utterance in utterances for word in utterance.words)
    known = recogniser.variants(counts)
    if missing := [f"{word} ({n})" for word, n in counts.most_common() if word not in known]:
        log.warning("The garbage model stands in for unknown words: %s", listed(missing))

    speech = Speech(map(Clip, utterances), FeatureCache())
    results = recogniser.force(recogniser.adapt(speech, speech.transcripts), speech.transcripts)
    report_failures(speech, results)
    rows: dict[str, list] = {"words": [], "phones": []}
    writers: dict[Path, Callable[[Path], None]] = {}
    for utterance, result in zip(utterances, results, strict=True):
        if result.failed:
            continue
        shift = utterance.start or 0.0
        tiers = {
            tier: [
                replace(s, start=s.start + shift, end=s.end + shift) for s in getattr(result, tier)
            ]
            for tier in rows
        }
        grid = Path(out, f"{utterance.id}.TextGrid")
        writers[grid] = partial(write_textgrid, duration=shift + result.duration, tiers=tiers)
        for tier in rows:
            rows[tier] += [(utterance.id, segment) for segment in getattr(result, tier)]
    writers |= {Path(out, f"{tier}.ctm"): partial(write_ctm, rows=rows[tier]) for tier in rows}
    _write_missing(writers)
    write_csv(
        table,
        ("id", "audio", "status", "score", "problem"),
        (
            (u.id, u.audio, r.status, "" if r.failed else round(r.score, 3), r.problem)
            for u, r in zip(utterances, results, strict=True)
        ),
    )
    statuses = Counter(result.status for result in results)
    print(f"{', '.join(f'{n} {status}' for status, n in statuses.most_common())}; see {table}")
    return int(all(result.failed for result in results))


def _write_missing(writers: dict[Path, Callable[[Path], None]]) -> None:
    """Nothing is written if a file that is there differs from what its writer gives."""
    present = set(filter(Path.exists, writers))
    for path in sorted(present):
        with tempfile.TemporaryDirectory() as scratch:
            writers[path](ours := Path(scratch, path.name))
            if not path.is_file() or path.read_bytes() != ours.read_bytes():
                raise FileError(path, IN_THE_WAY)
    for path, write in writers.items():
        if path not in present:
            write(path)
