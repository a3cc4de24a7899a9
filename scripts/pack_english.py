"""Build the bundled `english` checkpoint from a trained network, an aligner and an ARPA n-gram.

    python scripts/pack_english.py runs/network/model.ckpt books.3gram.arpa.gz runs/corpus

docs/guides/pretrained.md gives the steps before this one. The trigram of the bundled model is not
in the repository; any ARPA file of CMUdict's words works.

The n-gram is pruned to about `--entries` entries and renormalised. The network's large matrices are
rounded to 8 bits, and the Gaussians and the n-gram's weights to float16. The decoding weights and
the calibrations are then fitted on a sample of the corpus's validation clips. Without `--out`, the
result replaces the file in the package. The script fails if it is over 25 MB.
"""

import argparse
import io
import sys
import tempfile
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from experiments.ngram_pruning import prune

import seqmodels
from seqmodels.base.copies import shallow_copy
from seqmodels.data.corpora.named import read_named
from seqmodels.data.corpora.splits import assign_splits
from seqmodels.decoding.decoder import Decoder
from seqmodels.decoding.scoring import score
from seqmodels.emissions.gaussian.mixture import GaussianMixture
from seqmodels.features.clip_set import ClipSet
from seqmodels.features.clips import Clip
from seqmodels.graphs.arpa import read_tables
from seqmodels.graphs.grammar import WordLoop
from seqmodels.graphs.ngram import NGram
from seqmodels.graphs.pronunciation_probs import PronunciationProbs
from seqmodels.recogniser import checkpoint, evaluation
from seqmodels.recogniser.embedded import EmbeddedCheckpoint
from seqmodels.recogniser.recogniser import Recogniser

MAX_BYTES = 25_000_000
HALF_PRECISION = ("means", "log_variances", "arc_weight", "backoff_weight")
LARGE_MATRIX = 100_000  # elements


def embedded(aligner: Decoder) -> EmbeddedCheckpoint:
    """Pack an aligner without the lexicon and grammar, which its owner supplies."""
    other = shallow_copy(aligner)
    other.lexicon, other.grammar = {}, WordLoop(())
    stages = [*aligner.history["inherited"], *aligner.history.get("stages", [])]
    other.history = {"inherited": list(dict.fromkeys(stages))}
    for mixture in other.modules():
        if isinstance(mixture, GaussianMixture):  # zeros in unused components compress well
            mixture.means.data[~mixture.live] = mixture.log_variances.data[~mixture.live] = 0
    return EmbeddedCheckpoint(np.frombuffer(compressed(other), np.uint8))


def pronunciation_counts(aligner: Decoder, units: tuple[str, ...]) -> PronunciationProbs | None:
    """Return the aligner's counts of pronunciations and pauses, for a model with other `units`."""
    if (probs := aligner.habits) is None:
        return None
    number = [units.index(unit) if unit in units else -1 for unit in aligner.model.topology.units]
    said = {(word, tuple(number[u] for u in old)): n for (word, old), n in probs.said.items()}
    return PronunciationProbs(said, probs.paused)


def to_half_precision(value: Any, name: str = "") -> Any:
    """Return a checkpoint's contents with the tensors named in `HALF_PRECISION` as float16.

    `name` is the key under which `value` is stored. Loading restores the usual precision.
    """
    if isinstance(value, dict) and name != "lexicon":
        return {
            key: to_half_precision(v, name if key == "_array_" else str(key))
            for key, v in value.items()
        }
    return value.half() if torch.is_tensor(value) and name.endswith(HALF_PRECISION) else value


def with_8_bit_matrices(content: dict[str, Any]) -> dict[str, Any]:
    """Return a checkpoint's contents with the network's large matrices as scaled integers."""
    values, scales = dict(content["state_dict"]), {}
    for key, matrix in values.items():
        if key.endswith(".weight") and matrix.ndim == 2 and matrix.numel() >= LARGE_MATRIX:
            scales[key] = matrix.abs().amax(1, keepdim=True).clamp(min=1e-12) / 127
            values[key] = (matrix / scales[key]).round().to(torch.int8)
    return content | {"state_dict": values, "scales": scales}


def compressed(recogniser: Decoder) -> bytes:
    """Return a recogniser's checkpoint at reduced precision, as a compressed archive."""
    with tempfile.TemporaryDirectory() as folder:
        checkpoint.save(recogniser, plain := Path(folder, "plain"), history=recogniser.history)
        torch.save(with_8_bit_matrices(to_half_precision(checkpoint.read(plain))), plain)
        with zipfile.ZipFile(plain) as source, zipfile.ZipFile(data := io.BytesIO(), "w") as target:
            for name in source.namelist():
                target.writestr(zipfile.ZipInfo(name), source.read(name), zipfile.ZIP_DEFLATED)
    return data.getvalue()


def publish(recogniser: Decoder, path: Path, max_bytes: int, contents: str) -> None:
    """Write a compressed checkpoint, print its size and `contents`, and fail if it is too large."""
    size = path.write_bytes(compressed(recogniser))
    print(f"{path}: {size / 1e6:.1f} MB, with {contents}")
    if size > max_bytes:
        sys.exit(f"Check failed: the file is over {max_bytes / 1e6:.0f} MB")


def tune(recogniser: Recogniser, speech: ClipSet) -> None:
    """Choose the decoding weights, and calibrate the confidences and the fit threshold."""
    recogniser.weights, results = evaluation.tune_weights(recogniser, speech)
    recogniser.calibration = evaluation.calibrate_confidences(recogniser, speech)
    recogniser.min_fit = evaluation.calibrate_fit(recogniser, speech)
    figures = score(speech.transcripts, [result.tokens for result in results])
    print(f"Validation: {evaluation.summary(figures)}, with {recogniser.weights}")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("checkpoint")
    parser.add_argument("arpa")
    parser.add_argument("corpus")
    parser.add_argument("--aligner", default="english", help="from model=english")
    parser.add_argument("--entries", type=int, default=1_500_000, help="n-grams, besides 1-grams")
    parser.add_argument("--every", type=int, default=10, help="tune on one clip in this many")
    parser.add_argument("--beam", type=float, default=10.0)
    parser.add_argument("--out", type=Path, default=checkpoint.SHIPPED["english"])
    options = parser.parse_args()
    trained, (words, tables) = seqmodels.load(options.checkpoint), read_tables(options.arpa)
    ngram = NGram.from_tables(words, prune(tables, options.entries))
    packed = trained.with_grammar(language_model=ngram, beam=options.beam)
    aligner = seqmodels.load(options.aligner).for_alignment()
    packed.aligner, packed.history = embedded(aligner), {"inherited": trained.history["stages"]}
    packed.habits = pronunciation_counts(aligner, packed.model.topology.units)
    options.out.write_bytes(compressed(packed))
    packed = seqmodels.load(options.out)  # tune the weights as they are stored
    valid = assign_splits(read_named(options.corpus)).spelled_as(packed.lexicon).split("valid")
    tune(packed, ClipSet(map(Clip, valid[:: options.every])))
    publish(packed, options.out, MAX_BYTES, str(ngram))


if __name__ == "__main__":
    main()
