"""Count kernel launches and host synchronisations on a simulated GPU.

    python scripts/gpu_counts.py [CHECKPOINT] [--by-line] [--frames N]

No GPU is needed. tests/pretend_gpu.py runs on the CPU and imitates a separate 24 GB device. It
counts each operation that would launch a kernel, and each that would make the host wait for the
device. A fused kernel counts as one launch. The simulation cannot show speed or memory use.

The counts cover two EM epochs on AN4, each with its M-step and validation, and the transcription
of three seconds of speech. They are taken with the fused kernels and with the tensor back end. The
script also decodes AN4's test set with the tensor back end, in float32 and in float64. It fails if
a count exceeds its entry in `LIMITS`, or if the two precisions differ by more than one word error.

Another table gives the launches and waits of several workloads, each run for the second time. It
also gives the share of an H100's multiprocessors that have a program of the kernel which runs
through the frames.

Without a checkpoint, it first trains `model=hmm data=an4`, which takes a few minutes.
"""

import argparse
import sys
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import lightning
import numpy as np
import torch

import seqmodels
from seqmodels.core.model import Scores
from seqmodels.data.audio.reader import read_audio
from seqmodels.data.corpora.named import read_named
from seqmodels.data.utterance import Corpus
from seqmodels.decoding.search.on_device import device_lattices
from seqmodels.features.clip_set import ClipSet
from seqmodels.features.clips import Clip
from seqmodels.objectives.em import EM
from seqmodels.ops.backends import use_backend
from seqmodels.ops.graph import NONE, Graph
from seqmodels.ops.lattice_batch import LatticeBatch
from seqmodels.ops.recursion import log_likelihood
from seqmodels.recogniser.evaluation import evaluate
from seqmodels.stages.denominators import compile_denominator, estimate_unit_denominator
from seqmodels.training.run.trainers import suppress_lightning_banners

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests import pretend_gpu  # noqa: E402

CLIP_SECONDS = 3
MULTIPROCESSORS = 132  # of an H100
SWEEPS = ("sweep", "sweep_matrix", "sweep_tiles", "sweep_lattice", "pass_tokens")
N_CLIPS, N_FRAMES = 10, 100  # a batch of the neural recipe has about ten clips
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


def workloads(checkpoint: str, corpus: Corpus, n_frames: int) -> Iterator[tuple[str, Callable]]:
    """Yield each workload's name, and a function that runs it on the simulated GPU."""
    series = torch.randn(n_frames, 1, generator=torch.Generator().manual_seed(0)).cuda()
    hmm = seqmodels.HMM(4).set(means=np.arange(4, dtype=np.float32)).to(pretend_gpu.GPU)
    yield f"Posteriors, 4 states, {n_frames:,} frames", lambda: hmm.posteriors(series)
    yield "Viterbi, the same", lambda: hmm.viterbi(series)

    recogniser, objective = seqmodels.load(checkpoint, "cuda"), EM()
    model, data = recogniser.model, seqmodels.SpeechDataModule(corpus, recogniser)
    data.objective = objective
    batch = data.batches("train")[0].to(pretend_gpu.GPU)
    yield f"E-step, {len(batch.lengths)} clips", lambda: objective.step(model, batch)

    values = torch.zeros(N_CLIPS, N_FRAMES, model.topology.n_columns, device="cuda")
    lengths = torch.full((N_CLIPS,), N_FRAMES, device="cuda")
    scores = Scores(values.requires_grad_(), lengths, model.hop, torch.zeros(N_CLIPS))
    sentences = [utterance.words for utterance in corpus.split("train")]
    variants = recogniser.variants(word for words in sentences for word in words)
    trigram = estimate_unit_denominator(recogniser, sentences, variants, 3)
    shared = compile_denominator(model.topology, trigram).repeat_first_graph(N_CLIPS)
    problem = shared.to(pretend_gpu.GPU), values, lengths
    name = f"Lattice-free MMI's denominator, {shared.max_arcs:,} arcs, {N_CLIPS} clips"
    yield name, lambda: log_likelihood(*problem).sum().backward()

    times, none = np.arange(N_FRAMES + 1), np.full(N_FRAMES, NONE)
    ends = (np.where(times == time, 0, -np.inf) for time in (0, N_FRAMES))
    path = Graph(times[:-1], times[1:], none + 1, none + 1.0, none, none, *ends)
    lattices = LatticeBatch.of_lattices([path] * N_CLIPS, [times] * N_CLIPS)
    yield f"Lattice totals, {N_CLIPS} clips", lambda: model.log_prob(scores, lattices)

    search = recogniser._search(model, recogniser.weights).problem(model)
    yield f"Beam search, {N_CLIPS} clips", lambda: device_lattices(search, values, lengths, 16.0)


def print_workloads(checkpoint: str, corpus: Corpus, n_frames: int) -> None:
    """Print each workload's launches, host waits and share of the multiprocessors."""
    print("\n| Workload | Launches | Waits | Multiprocessors |\n|---|---|---|---|")
    with pretend_gpu.installed() as counts:
        for name, work in workloads(checkpoint, corpus, n_frames):
            work()
            counts.clear()
            work()
            share = min(1, max(counts.programs[kernel] for kernel in SWEEPS) / MULTIPROCESSORS)
            print(f"| {name} | {counts.launches.total()} | {counts.waits.total()} | {share:.0%} |")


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
    parser.add_argument("--frames", type=int, default=10**6, help="the length of the long series")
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
        print_workloads(checkpoint, corpus, options.frames)
    print("\n| | Fused kernels | Tensor path |\n|---|---|---|")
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
