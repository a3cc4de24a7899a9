"""`seqmodels align`: a TextGrid for each utterance, CTM files, and a table of scores."""

import logging
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

from seqmodels.cli.recognise import open_recogniser, read_utterances
from seqmodels.data.text.writers import write_csv, write_ctm, write_textgrid
from seqmodels.decoding.evaluation import report_failures
from seqmodels.errors import FileError
from seqmodels.features.cache import FeatureCache
from seqmodels.features.speech import Clip, Speech

log = logging.getLogger(__name__)


def align(corpus: str, allow_commands: bool, out: str, **model: Any) -> int:
    """A TextGrid's times count from the start of the recording, a CTM's from the utterance's."""
    recogniser, utterances = open_recogniser(**model), read_utterances(corpus, allow_commands)
    grids = [Path(out, f"{utterance.id}.TextGrid") for utterance in utterances]
    table, *ctms = (Path(out, name) for name in ("alignment.csv", "words.ctm", "phones.ctm"))
    for path in (table, *ctms, *grids):
        if path.exists():
            raise FileError(path, "exists already and would be lost; choose another OUT_DIR")
    counts = Counter(word for utterance in utterances for word in utterance.words)
    known = recogniser.variants(counts)
    if missing := [f"{word} ({n})" for word, n in counts.most_common() if word not in known]:
        log.warning("The garbage model stands in for unknown words: %s", ", ".join(missing))

    speech = Speech(map(Clip, utterances), FeatureCache())
    results = recogniser.force(recogniser.adapt(speech, speech.transcripts), speech.transcripts)
    report_failures(speech, results)
    rows: dict[str, list] = {"words": [], "phones": []}
    for utterance, result, grid in zip(utterances, results, grids, strict=True):
        if result.failed:
            continue
        shift = utterance.start or 0.0
        tiers = {
            tier: [
                replace(s, start=s.start + shift, end=s.end + shift) for s in getattr(result, tier)
            ]
            for tier in rows
        }
        write_textgrid(grid, shift + result.duration, tiers)
        for tier in rows:
            rows[tier] += [(utterance.id, segment) for segment in getattr(result, tier)]
    for path, segments in zip(ctms, rows.values(), strict=True):
        write_ctm(path, segments)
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
