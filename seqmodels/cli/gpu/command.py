"""`seqmodels gpu`: check that GPU kernels and training runs agree with the CPU, and time them."""

import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import redirect_stdout
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch

from seqmodels.base.devices import widest_float
from seqmodels.base.errors import SeqmodelsError
from seqmodels.base.memory import keep_freed_memory
from seqmodels.base.serialisation import instantiate
from seqmodels.cli.conf import CONF
from seqmodels.cli.gpu import speed
from seqmodels.cli.train import compose, train
from seqmodels.ops.triton import comparison, self_test
from seqmodels.recogniser import checkpoint
from seqmodels.training.config.schema import TrainerConfig, checked
from seqmodels.training.run.processes import Processes

LOSS_TOLERANCE = 1e-3  # relative, in the first stage, which has no pruning or randomness
COMBINATION = "combination"


def gpu(overrides: list[str], models: str | None) -> int:
    """Print tables of kernel checks, CPU and GPU training runs, and timings.

    Returns the exit status: 1 if any result is wrong. A slow result does not fail.
    """
    device = Processes(TrainerConfig(accelerator="gpu")).device
    names = models.split(",") if models else [path.stem for path in CONF.glob("model/*.yaml")]
    names = sorted(names, key=lambda name: (name == COMBINATION, name != "hmm", name))
    if COMBINATION in names[:2]:
        raise SeqmodelsError("a combination needs two other --models, which become its members")
    overrides = ["data=synthetic", *overrides]
    for name in names:
        compose([*overrides, f"model={name}", *_members(name, [Path(), Path()])])
    if checked(compose(overrides)).dry_run:
        raise SeqmodelsError("dry_run is an option of the train and zoo commands only")
    kind = torch.cuda.get_device_name(device) if device.type == "cuda" else "An Apple GPU"
    print(f"{kind}; torch {version('torch')}; {torch.get_num_threads()} CPU threads")
    with tempfile.TemporaryDirectory() as folder:
        passed = _table(["Back end", "Type", "Problem", "Largest error"], _kernels(device))
        passed &= _table(
            ["Recipe", "First loss, CPU", "GPU", "Word errors, CPU", "GPU", "Seconds, CPU", "GPU"],
            _recipes(names, overrides, Path(folder)),
        )
        first = Path(folder, "cpu", names[0], "model.ckpt")
        corpus = instantiate(compose(overrides)["data"])
        passed &= _table(speed.HEADER, speed.rows(device, first, corpus))
    print("\nEvery check has passed." if passed else "\nSome checks have FAILED.")
    return int(not passed)


def _table(header: Sequence[str], rows: Iterator[speed.Row]) -> bool:
    """Print a Markdown table of checks, and return whether they all passed.

    All rows are computed before any is printed, with their own output sent to standard error.
    """
    with redirect_stdout(sys.stderr):
        found = list(rows)
    print(f"\n| {' | '.join(header)} | Check |\n{'|---' * (len(header) + 1)}|")
    for cells, passed in found:
        filled = [*cells, *[""] * (len(header) - len(cells))]
        print(f"| {' | '.join(filled)} | {'ok' if passed else 'FAILED'} |", flush=True)
    return all(passed for _, passed in found)


def _kernels(device: torch.device) -> Iterator[speed.Row]:
    """Yield table rows that compare forward-backward and Viterbi on `device` with a reference."""
    for dtype in dict.fromkeys([torch.float32, widest_float(device)]):
        name, backends = str(dtype).removeprefix("torch."), ["tensor"]
        if device.type == "cuda" and (fault := self_test.run_self_test(device, dtype)):
            yield ["triton", name, fault], False
        elif device.type == "cuda":
            backends.append("triton")
        for backend in backends:
            for problem, error in comparison.differences(str(device), dtype, backend):
                passed = error <= comparison.TOLERANCES[dtype]
                yield [backend, name, problem, f"{error:.0e}"], passed


def _recipes(names: list[str], overrides: list[str], folder: Path) -> Iterator[speed.Row]:
    """Train each named model on the CPU and on the GPU, and yield a table row comparing the two.

    Dropout, rounding and the CPU's pruning make runs differ, so the GPU may make one more word
    error than the top of the CPU's 95% interval.
    """

    keep_freed_memory()

    def run(name: str, trainer: str) -> dict[str, Any]:
        members = _members(name, [folder / trainer / other / "model.ckpt" for other in names[:2]])
        keys = f"model={name}", f"trainer={trainer}", f"out={folder / trainer / name}"
        metrics = train(*overrides, *members, *keys)
        curve = checkpoint.read(metrics["checkpoint"])["history"]["curve"]
        losses = [row["train_loss"] for row in curve if row["stage"] == curve[0]["stage"]]
        return {**metrics, **metrics["test"], "loss": losses[-1] if losses else 0.0}

    for name in names:
        expected = run(name, "cpu")
        try:
            found = run(name, "gpu")
        except (SeqmodelsError, RuntimeError, TypeError) as error:
            yield [name, f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"], False
            continue
        forms = {"loss": "{:.4f}", "errors": "{}", "seconds": "{:.1f}"}
        cells = [form.format(r[key]) for key, form in forms.items() for r in (expected, found)]
        allowed = 1 + expected["interval"][1] / 100 * expected["words"] if expected["words"] else 0
        agrees = abs(found["loss"] - expected["loss"]) <= LOSS_TOLERANCE * abs(expected["loss"])
        yield [name, *cells], agrees and found["errors"] <= allowed


def _members(name: str, checkpoints: list[Path]) -> list[str]:
    """Return the override that lists `checkpoints` for a system combination, else nothing."""
    listed = ",".join(f"'{path.as_posix()}'" for path in checkpoints)
    return [f"model.members=[{listed}]"] if name == COMBINATION else []
