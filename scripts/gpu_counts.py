"""Count kernel launches and host synchronisations on a simulated GPU.

    python scripts/gpu_counts.py [CHECKPOINT] [--by-line]

No GPU is needed. tests/pretend_gpu.py runs on the CPU and imitates a separate 24 GB device. It
counts each operation that would launch a kernel, and each that would make the host wait for the
device. A fused kernel counts as one launch. The simulation cannot show speed or memory use.

The counts cover two EM epochs on AN4, each with its M-step and validation, and the transcription
of three seconds of speech. They are taken with the fused kernels and with the tensor back end. The
script also decodes AN4's test set with the tensor back end, in float32 and in float64. It fails if
a count exceeds its entry in `LIMITS`, or if the two precisions differ by more than one word error.

Without a checkpoint, it first trains `model=hmm data=an4`, which takes a few minutes.
"""

import argparse
import sys
import tempfile
from collections import Counter
from pathlib import Path
from typing import Any

import lightning
import torch

import seqmodels
from seqmodels.data.audio.reader import read_audio
from seqmodels.data.corpora.named import read_named
from seqmodels.data.utterance import Corpus
from seqmodels.features.clip_set import ClipSet
from seqmodels.features.clips import Clip
from seqmodels.objectives.em import EM
from seqmodels.ops.backends import use_backend
from seqmodels.recogniser.evaluation import evaluate
from seqmodels.training.run.trainers import suppress_lightning_banners

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests import pretend_gpu  # noqa: E402

CLIP_SECONDS = 3
# The upper limit of each count, with the fused kernels and with the tensor back end.
LIMITS = {
    "Launches in the first epoch, which makes the batches": (3_000, 30_000),
    "Launches in a later epoch": (3_000, 30_000),
    "Most waits in one training step": (1, 1),
    "Operations of float64 matrix products in an epoch": (0, 0),
    f"Launches to transcribe {CLIP_SECONDS} s": (500, None),
}


class EpochCounts(lightning.Callback):
    """A callback that records each epoch's kernel launches and each step's host waits.

    An epoch includes its M-step and its validation. `products` is the largest number of arithmetic
    operations that float64 matrix products took in any epoch.
    """

    def __init__(self, counts: pretend_gpu.Counts) -> None:
        self.counts, self.launches, self.waits, self.products = counts, [], [], 0

    def on_train_start(self, *_: Any) -> None:
        self.counts.clear()

    def on_train_batch_start(self, *_: Any) -> None:
        self.counts.waits.clear()

    def on_train_batch_end(self, *_: Any) -> None:
        self.waits.append(self.counts.waits.total())

    def on_train_epoch_end(self, *_: Any) -> None:
        self.launches.append(Counter(self.counts.launches))
        self.products = max(self.products, self.counts.float64_products.total())
        self.counts.clear()


def count_operations(checkpoint: str, corpus: Corpus, fused: bool, by_line: bool) -> list[int]:
    """Transcribe a clip and train for two epochs on the simulated GPU.

    Returns one count for each entry of `LIMITS`. `fused` selects the fused kernels, and `by_line`
    also prints the source lines that launch the most kernels.
    """
    with pretend_gpu.installed(fused) as counts, suppress_lightning_banners():
        recogniser = seqmodels.load(checkpoint, "cuda")
        clips = (read_audio(u.audio, recogniser.sample_rate)[0] for u in corpus.split("test"))
        samples = torch.cat([torch.from_numpy(clip) for clip in clips])
        counts.clear()
        recogniser.transcribe(
            samples[: CLIP_SECONDS * recogniser.sample_rate], recogniser.sample_rate
        )
        transcription, epochs = Counter(counts.launches), EpochCounts(counts)
        quiet = dict.fromkeys(["enable_checkpointing", "enable_progress_bar", "logger"], False)
        lightning.Trainer(
            accelerator="cuda", max_epochs=2, num_sanity_val_steps=0, enable_model_summary=False,
            callbacks=[epochs], **quiet,
        ).fit(
            seqmodels.Training(recogniser, objective=EM()),
            seqmodels.SpeechDataModule(corpus, recogniser),
        )  # fmt: skip
    for launches in (epochs.launches[1], transcription) if by_line else ():
        print(*(f"{n:8,} {line}" for line, n in launches.most_common(60)), "", sep="\n")
    launches = [counted.total() for counted in epochs.launches]
    return [*launches, max(epochs.waits), epochs.products, transcription.total()]


def word_errors(checkpoint: str, corpus: Corpus, dtype: torch.dtype) -> int:
    """Return the number of word errors on the test set, with the tensor back end in `dtype`."""
    with use_backend("tensor"):
        speech = ClipSet(map(Clip, corpus.split("test")))
        return evaluate(seqmodels.load(checkpoint).to(dtype), speech)[0]["errors"]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("checkpoint", nargs="?")
    parser.add_argument("--by-line", action="store_true", help="list launches by source line")
    options, corpus = parser.parse_args(), read_named("an4")
    with tempfile.TemporaryDirectory() as out:
        checkpoint = options.checkpoint
        checkpoint = (
            checkpoint or seqmodels.train("model=hmm", "data=an4", f"out={out}")["checkpoint"]
        )
        columns = [
            count_operations(checkpoint, corpus, fused, options.by_line) for fused in (True, False)
        ]
        errors = [word_errors(checkpoint, corpus, t) for t in (torch.float32, torch.float64)]
    print("| | Fused kernels | Tensor path |\n|---|---|---|")
    failed = ["word errors"] * (abs(errors[0] - errors[1]) > 1)
    for (name, limits), row in zip(LIMITS.items(), zip(*columns, strict=True), strict=True):
        print(f"| {name} | {row[0]:,} | {row[1]:,} |")
        if any(limit is not None and n > limit for n, limit in zip(row, limits, strict=True)):
            failed.append(name)
    print("\nWord errors on the tensor path: {} in float32, {} in float64".format(*errors))
    if failed:
        sys.exit(f"Check failed: {'; '.join(failed)}")


if __name__ == "__main__":
    main()
