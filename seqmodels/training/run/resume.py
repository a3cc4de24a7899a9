"""Where a run begins: untrained, from `init_from`, or where an earlier try of it stopped.

`stage.ckpt` holds the model as the last finished stage left it. `epoch.ckpt`, like a checkpoint
of Lightning's `ModelCheckpoint`, holds all of a running stage: Lightning itself resumes those.
"""

import logging
from pathlib import Path
from typing import Any, NamedTuple

import torch

from seqmodels.base.errors import FileError, SeqmodelsError
from seqmodels.base.serialisation import locate
from seqmodels.data.utterance import Corpus
from seqmodels.recogniser import checkpoint
from seqmodels.recogniser.recogniser import Recogniser
from seqmodels.training.config.schema import Config
from seqmodels.training.config.validation import named_classes
from seqmodels.training.run.corpus_fingerprint import fingerprint
from seqmodels.training.run.folder import RunFolder
from seqmodels.training.run.initial_model import untrained_recogniser
from seqmodels.training.run.plan import History, Step
from seqmodels.training.run.warm_start import inherited

log = logging.getLogger(__name__)


class Interrupted(NamedTuple):
    """A stage whose change has been made, and some of whose epochs have run."""

    name: str
    path: Path
    teacher: Recogniser | None
    stopped: bool  # early, so that it has no more epochs to run


class Start(NamedTuple):
    recogniser: Recogniser
    history: History
    interrupted: Interrupted | None = None

    def check_against(self, steps: list[Step]) -> None:
        been = [*self.history.stages, *([self.interrupted.name] if self.interrupted else [])]
        if been != (planned := [step.name for step in steps])[: len(been)]:
            raise SeqmodelsError(
                f"the checkpoint has been through {', '.join(been)}, but this recipe is "
                f"{', '.join(planned)}; give the options of its own run, or use init_from"
            )


def find_start(config: Config, corpus: Corpus, folder: RunFolder, ckpt_path: str | None) -> Start:
    """`ckpt_path` is the one given now. That of a stored config yields to later resume points."""
    if ckpt_path:
        return _resumed(Path(ckpt_path), config)
    if folder.epoch_checkpoint.exists():
        try:
            # That of format 1 lacks Lightning's state; its stage is repeated, to the same result.
            if "stage" in checkpoint.read(folder.epoch_checkpoint):
                return _resumed(folder.epoch_checkpoint, config, is_own=True)
        except FileError as error:
            log.warning("%s. Its stage starts again.", error)
    if folder.stage_checkpoint.exists():
        try:
            return _resumed(folder.stage_checkpoint, config, is_own=True)
        except FileError as error:  # it may stand for days of work, so the user decides
            cure = "restore it, or delete it to resume from the run's beginning"
            raise FileError(error.path, f"{error.cause}; {cure}") from error
    if config.ckpt_path:
        return _resumed(Path(config.ckpt_path), config)
    if config.init_from:
        return Start(*inherited(config.init_from, config, corpus))
    torch.manual_seed(config.seed)
    return Start(untrained_recogniser(corpus, config), History(first_corpus=fingerprint(corpus)))


def _resumed(path: Path, config: Config, is_own: bool = False) -> Start:
    content = checkpoint.read(path)
    stage, history = content.get("stage"), History(**content.get("history", {}))
    if not stage and ("loops" in content or not history.stages):
        raise FileError(path, "was not written by a recipe's run; start from it with init_from")
    if stage and "optimizer_states" not in content:
        raise FileError(path, "holds only weights, so cannot be resumed; use init_from")

    def restored(part: dict[str, Any]) -> Recogniser:
        trust = is_own or config.trust or _names_only_configured(part, config)
        return checkpoint.restore(part, path, trust)

    if not stage:
        return Start(restored(content), history)
    teacher = restored(stage["teacher"]) if "teacher" in stage else None
    return Start(
        restored(content), history, Interrupted(stage["name"], path, teacher, stage["stopped"])
    )


def _names_only_configured(content: dict[str, Any], config: Config) -> bool:
    """A class that the config names would be built anyway."""
    configured = set(named_classes(config.model.model_dump()))
    try:
        for name in set(named_classes(content.get("hyper_parameters"))) - configured:
            locate(name, trust=False)
    except SeqmodelsError:
        return False
    return True
