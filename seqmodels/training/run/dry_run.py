"""The output of `dry_run=true`: the stages that a run would go through, and those it would skip."""

import inspect
from itertools import groupby
from pathlib import Path
from typing import Any

from seqmodels.base.serialisation import locate
from seqmodels.training.config.schema import Config
from seqmodels.training.run.plan import Step, excluded_stages
from seqmodels.training.run.preparation import PreparedRun
from seqmodels.training.run.trainers import Trainers

HEADER = ("Stage", "Set-up step", "Objective", "Epochs", "Source file")
INSTALL_FOLDER = Path(__file__).parents[3]


def print_plan(config: Config, run: PreparedRun, trainers: Trainers) -> dict[str, Any]:
    """Print the training stages that would run and those that would be skipped, with reasons.

    Returns a dict with the names of the "stages" to run, and the reason for each one "skipped".
    """
    history = run.start.history
    steps = run.steps[len(history.stages) :]
    names = [step.name for step in steps]
    reasons = dict.fromkeys(history.inherited, "init_from has been through it")
    reasons |= excluded_stages(config, run.conditions, history.inherited, history.stages)
    reasons |= dict.fromkeys(history.stages, "finished before the run was interrupted")
    order = dict.fromkeys([*config.model.stages, *history.stages])
    skipped = {name: reasons[name] for name in order if name not in names}
    rows = [_row([*repeats], trainers) for _, repeats in groupby(steps, lambda step: step.name)]
    print(f"Conditions that hold: {', '.join(sorted(run.conditions))}\n")
    _print_table([HEADER, *rows])
    _print_table([("Skipped stage", "Reason"), *skipped.items()])
    if stage := run.start.interrupted:
        print(f"Stage {stage.name} continues from {stage.path}.")
    print("This was a dry run, so nothing was trained.")
    return {"stages": names, "skipped": skipped}


def _row(repeats: list[Step], trainers: Trainers) -> tuple[str, ...]:
    """Return a training stage's row in the dry run's table; `HEADER` names the columns.

    The source file is that of the function that sets the stage up, or else that of its objective.
    """
    (name, stage, _), n_epochs = repeats[0], trainers.epochs_of(repeats[0])
    entries = stage.change, stage.objective if n_epochs else None
    paths = [entry["_target_"] if entry else "-" for entry in entries]
    source = next((_source_file(path) for path in paths if path != "-"), "-")
    epochs = f"{n_epochs}" if len(repeats) == 1 else f"{n_epochs} x {len(repeats)} repeats"
    return name, *(path.rpartition(".")[2] for path in paths), epochs, source


def _source_file(target: str) -> str:
    module = inspect.getmodule(locate(target))
    path = Path(getattr(module, "__file__", "-"))  # a notebook has no file
    return str(path.relative_to(INSTALL_FOLDER) if path.is_relative_to(INSTALL_FOLDER) else path)


def _print_table(rows: list[tuple[str, ...]]) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    print(*("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows), "", sep="\n")
