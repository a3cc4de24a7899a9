"""Finding the model that a run starts from: untrained, from `init_from`, or from a resume point.

`stage.ckpt` has the model after the last finished stage. `epoch.ckpt`, like a file from Lightning's
`ModelCheckpoint`, has the whole state of a stage in progress, which Lightning itself resumes.
"""

import logging
from pathlib import Path
from typing import Any, NamedTuple

import torch

from seqmodels.aligner.language import Language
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
from seqmodels.training.run.language_start import starts_from_pretrained
from seqmodels.training.run.plan import History, Step
from seqmodels.training.run.warm_start import warm_start

log = logging.getLogger(__name__)


class Interrupted(NamedTuple):
    """A training stage that was interrupted between epochs, with its Lightning checkpoint."""

    name: str
    path: Path
    teacher: Recogniser | None
    stopped: bool  # it stopped early, so it has no more epochs to run


class Start(NamedTuple):
    """The starting point of a run: its recogniser, its history, and any interrupted stage."""

    recogniser: Recogniser
    history: History
    interrupted: Interrupted | None = None

    def check_against(self, steps: list[Step]) -> None:
        """Raise a `SeqmodelsError` unless the stages run so far are the first ones of `steps`."""
        finished = [*self.history.stages, *([self.interrupted.name] if self.interrupted else [])]
        if finished != (planned := [step.name for step in steps])[: len(finished)]:
            raise SeqmodelsError(
                f"the checkpoint has been through {', '.join(finished)}, but this recipe is "
                f"{', '.join(planned)}; give the options of its own run, or use init_from"
            )


def find_start(config: Config, corpus: Corpus, folder: RunFolder, ckpt_path: str | None) -> Start:
    """Return the model that a training run starts or resumes from, with its history.

    It is the first that exists of: `ckpt_path` from this invocation, the folder's epoch checkpoint,
    its stage checkpoint, the stored config's `ckpt_path`, `init_from`, the recipe's
    `start_from` if it suits the corpus, and an untrained model.
    """
    if ckpt_path:
        return _resumed(Path(ckpt_path), config)
    if folder.epoch_checkpoint.exists():
        try:
            # Format 1 lacks Lightning's state, so the stage is repeated, with the same result.
            if "stage" in checkpoint.read(folder.epoch_checkpoint):
                return _resumed(folder.epoch_checkpoint, config, is_in_run_folder=True)
        except FileError as error:
            log.warning("%s. Its stage starts again.", error)
    if folder.stage_checkpoint.exists():
        try:
            return _resumed(folder.stage_checkpoint, config, is_in_run_folder=True)
        except FileError as error:  # it may represent days of work, so the user decides
            cure = "restore it, or delete it to resume from the run's beginning"
            raise FileError(error.path, f"{error.cause}; {cure}") from error
    if config.ckpt_path:
        return _resumed(Path(config.ckpt_path), config)
    if config.init_from:
        return Start(*warm_start(config.init_from, config, corpus))
    if starts_from_pretrained(config, corpus):
        log.info("Adapting %s; model.start_from=null trains from scratch", config.model.start_from)
        return Start(*warm_start(str(config.model.start_from), config, corpus))
    if config.language and Language(config.language).g2p.language != "en":
        cure = "use model=aligner, with its own units and features, or init_from=multilingual"
        raise SeqmodelsError(
            f"language applies only to a run that starts from multilingual; {cure}"
        )
    torch.manual_seed(config.seed)
    return Start(untrained_recogniser(corpus, config), History(first_corpus=fingerprint(corpus)))


def _resumed(path: Path, config: Config, is_in_run_folder: bool = False) -> Start:
    """Load the model and history to resume from. A file in the run's folder may use any class."""
    content = checkpoint.read(path)
    stage, history = content.get("stage"), History(**content.get("history", {}))
    if not stage and ("loops" in content or not history.stages):
        raise FileError(path, "was not written by a recipe's run; start from it with init_from")
    if stage and "optimizer_states" not in content:
        raise FileError(path, "contains only weights, so cannot be resumed; use init_from")

    def restored(part: dict[str, Any]) -> Recogniser:
        trust = is_in_run_folder or config.trust or _names_only_configured(part, config)
        return checkpoint.restore(part, path, trust)

    interrupted = None
    if stage:
        teacher = restored(stage["teacher"]) if "teacher" in stage else None
        interrupted = Interrupted(stage["name"], path, teacher, stage["stopped"])
    return Start(restored(content), history, interrupted)


def _names_only_configured(content: dict[str, Any], config: Config) -> bool:
    """Return whether every class in a checkpoint is part of seqmodels or is named by the config.

    Such a checkpoint is safe to load, since the run would build those classes anyway.
    """
    configured = set(named_classes(config.model.model_dump()))
    try:
        for name in set(named_classes(content.get("hyper_parameters"))) - configured:
            locate(name, trust=False)
    except SeqmodelsError:
        return False
    return True
