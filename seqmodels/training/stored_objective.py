"""Recording the objective that last trained a recogniser, and recovering it from a checkpoint."""

import logging
import os
from pathlib import Path
from typing import Any

from seqmodels.base.errors import SeqmodelsError
from seqmodels.base.serialisation import build, describe, dotted_name
from seqmodels.emissions.network import FrameClassifier
from seqmodels.graphs.ctc import CTC
from seqmodels.models.malcom.emission import PathPosteriors
from seqmodels.models.malcom.objective import AlternatingOptimisation
from seqmodels.models.neural.emission import OutputLayer
from seqmodels.models.spam.objective import TranscriptProbability
from seqmodels.objectives.base import Objective
from seqmodels.objectives.ctc import CTCLikelihood
from seqmodels.objectives.em import EM
from seqmodels.objectives.frames import CrossEntropy
from seqmodels.objectives.lattice_free import LatticeFreeMMI
from seqmodels.objectives.mmi import MMI
from seqmodels.recogniser.recogniser import Recogniser
from seqmodels.recogniser.round_trip import rebuilt
from seqmodels.training.run.folder import RunFolder, stored_config
from seqmodels.training.run.plan import WITH_VALID

log = logging.getLogger(__name__)

# For checkpoints that record no objective: those of the package's recipes.
BY_STAGE: dict[str, type[Objective]] = {"mmi": MMI, "sequences": TranscriptProbability}
BY_EMISSION: dict[type, type[Objective]] = {
    OutputLayer: LatticeFreeMMI,
    FrameClassifier: CrossEntropy,
    PathPosteriors: AlternatingOptimisation,
}


def objective_record(objective: Objective) -> dict[str, Any] | str:
    """Return an objective's description, or only its class's name if it could not be rebuilt."""
    try:
        rebuilt(objective)
    except SeqmodelsError:
        return dotted_name(type(objective))
    return describe(objective)


def last_objective(recogniser: Recogniser, source: Any, trust: bool) -> Objective:
    """Return the objective that last trained a recogniser that was loaded from the file `source`.

    It comes from the recogniser's history, or else from the config of the run that contains the
    file. Failing that, it is the usual objective for such a model, with default settings.
    """
    stages = [row["stage"] for row in recogniser.history.get("curve", [])]
    stage = next((name for name in reversed(stages) if name != WITH_VALID), "")
    usual = _usual_objective(recogniser, stage)
    try:
        record = recogniser.history.get("objective") or _configured_objective(source, stage)
        if isinstance(record, str):
            raise SeqmodelsError(f"{record} cannot be rebuilt from its attributes")
        found = build(record, trust)
    except (SeqmodelsError, TypeError) as error:
        message = "%s: its objective is replaced by %s, unless you pass `objective`: %s"
        log.warning(message, source, type(usual).__name__, error)
        return usual
    return found if isinstance(found, Objective) else usual


def _configured_objective(source: Any, stage: str) -> dict[str, Any] | None:
    """Describe a stage's objective as in the config of the run that wrote `source`, if any."""
    if not isinstance(source, str | os.PathLike):
        return None
    path = Path(source).absolute()
    for run in (RunFolder(str(folder), read_only=True) for folder in path.parents[:2]):
        if path in (run.model, run.stage_checkpoint) and (config := stored_config(run.path)):
            entry = (config["model"].get("stages", {}).get(stage) or {}).get("objective")
            return entry and {"_part_" if k == "_target_" else k: v for k, v in entry.items()}
    return None


def _usual_objective(recogniser: Recogniser, stage: str) -> Objective:
    """Return the objective with which the package's recipes train such a model in that stage."""
    if stage in BY_STAGE:
        return BY_STAGE[stage]()
    if isinstance(recogniser.model.topology, CTC):
        return CTCLikelihood()
    emission = recogniser.model.emission
    return next((new for kind, new in BY_EMISSION.items() if isinstance(emission, kind)), EM)()
