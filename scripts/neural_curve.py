"""Measure validation word error against training time for `model=neural` on Mini LibriSpeech.

    python scripts/neural_curve.py runs/neural [KEY=VALUE ...] [--epochs 3 8 16 25]

One network is trained, and a snapshot is saved after each epoch in `--epochs`. The snapshots are
decoded after training, with the decoding weights that were chosen for the final model. The last row
is the model with averaged parameters, and the test error follows the table.

Minutes are wall time from the audio files, with an empty feature cache. They include training the
Gaussian teacher, and exclude decoding by the network. A snapshot comes from the middle of one
learning-rate schedule, so a shorter schedule would do better in the same time.

Training takes about an hour on two cores.
"""

import os
import tempfile
import time
from pathlib import Path
from typing import Any

from experiments.runs import parser_for_runs
from lightning import Callback

import seqmodels
from seqmodels.base.serialisation import instantiate
from seqmodels.cli.train import compose
from seqmodels.objectives.networks import NetworkObjective
from seqmodels.recogniser.evaluation import evaluate, summary
from seqmodels.stages.data import TrainingData


class Snapshots(Callback):
    """A callback that times the network's training stages, and saves the model at chosen epochs.

    Only the first stage that trains a network is saved, as `epoch<N>.ckpt` and `last.ckpt`.
    """

    def __init__(self, folder: Path, epochs: list[int]) -> None:
        self._folder, self._wanted, self._began = folder, epochs, time.perf_counter()
        self.epochs: list[float] = []  # elapsed minutes at the end of each first-stage epoch
        self.stages: list[list[float]] = []  # elapsed minutes at each stage's start and end

    def minutes(self) -> float:
        return (time.perf_counter() - self._began) / 60

    def setup(self, trainer: Any, module: Any, stage: str) -> None:
        if isinstance(module.objective, NetworkObjective):
            self.stages.append([self.minutes()])

    def on_train_epoch_end(self, trainer: Any, module: Any) -> None:
        if len(self.stages) == 1:
            self.epochs.append(self.minutes())
            if len(self.epochs) in self._wanted:
                module.recogniser.save(self._folder / f"epoch{len(self.epochs)}.ckpt")

    def on_fit_end(self, trainer: Any, module: Any) -> None:
        if self.stages:
            self.stages[-1].append(self.minutes())
        if len(self.stages) == 1:
            module.recogniser.save(self._folder / "last.ckpt")


def main() -> None:
    parser = parser_for_runs(__doc__)
    parser.add_argument("--epochs", type=int, nargs="+", default=[1, 2, 4, 8, 16])
    options = parser.parse_intermixed_args()
    overrides = ["model=neural", "data=mini_librispeech", *options.overrides]
    options.out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as cache:
        os.environ["SEQMODELS_CACHE"] = cache
        snapshots = Snapshots(options.out, options.epochs)
        metrics = seqmodels.train(*overrides, f"out={options.out / 'run'}", callbacks=[snapshots])
        weights = seqmodels.load(metrics["checkpoint"]).weights
        valid = TrainingData(instantiate(compose(overrides)["data"])).unadapted("valid")
        print("\n| Epochs | Minutes | Validation errors |\n|---|---|---|", flush=True)
        for epoch in (epoch for epoch in options.epochs if epoch <= len(snapshots.epochs)):
            early = seqmodels.load(options.out / f"epoch{epoch}.ckpt")
            early.weights = weights
            figures = summary(evaluate(early, valid)[0])
            print(f"| {epoch} | {snapshots.epochs[epoch - 1]:.1f} | {figures} |", flush=True)
    (_, first), *later = snapshots.stages
    print(f"| {len(snapshots.epochs)}, averaged | {first:.1f} | {summary(metrics['valid'])} |")
    minutes = first + sum(end - start for start, end in later)
    print(f"\nTest, after {minutes:.1f} minutes of training: {summary(metrics['test'])}")


if __name__ == "__main__":
    main()
