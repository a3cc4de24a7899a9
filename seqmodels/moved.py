"""The one table of names that have moved. Imports, configs and checkpoints all consult it."""

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# An old module: the modules that hold its names now, each with those names.
_MOVED = {
    "data.layouts": {"data.corpora.layouts": "read_corpus"},
    "emissions.arc_lengths": {"models.mpc": "ArcLengths"},
    "emissions.autoregressive": {"models.ar_hmm": "Autoregressive"},
    "emissions.codebook": {"models.malcom.codebook": "Codebook"},
    "emissions.continuity": {"models.malcom": "ContinuityMap Stream"},
    "emissions.discrete": {
        "emissions.families.categorical": "Categorical",
        "emissions.families.poisson": "Poisson",
    },
    "emissions.mapped": {"models.malcom": "PathPosteriors"},
    "emissions.templates": {"models.dtw": "TemplateDistances"},
    "emissions.vector_autoregressive": {"models.ar_hmm.vector": "VectorAutoregressive"},
    "graphs.avents": {"models.spam.graph": "Avents"},
    "graphs.templates": {"models.dtw.graph": "Templates"},
    "models.acoustic": {"core.acoustic": "AcousticModel"},
    "models.ar_hmm": {"models.ar_hmm.arrays": "ARHMM"},
    "models.arrays": {},
    "models.arrays.fitting": {"arrays.fitting": "FitReport"},
    "models.classifier": {"arrays.classifier": "SequenceClassifier"},
    "models.dtw": {"models.dtw.arrays": "DTW"},
    "models.hmm": {"models.hmm.arrays": "HMM"},
    "models.malcom": {"models.malcom.arrays": "MALCOM"},
    "models.markov_chain": {"models.hmm.markov_chain": "MarkovChain"},
    "models.mpc": {"models.mpc.arrays": "MPC"},
    "objectives.alternation": {"models.malcom.objective": "Alternation"},
    "training.changes": {
        "models.hmm": "flat_start split_mixtures",
        "models.hmm.transforms": "adapt_speakers project",
        "models.ar_hmm.stages": "add_autoregression",
    },
    "training.combination": {"stages.combination": "combine"},
    "training.competition": {"stages.competition": "competitors"},
    "training.dtw": {"models.dtw.stages": "choose_templates"},
    "training.hybrid": {
        "models.hybrid.stages": "add_network",
        "stages.networks": "choose_prior_scale",
        "stages.supervision": "state_targets",
    },
    "training.malcom": {"models.malcom.stages": "add_map frame_labels refit_states"},
    "training.mpc": {"models.mpc.stages": "add_metrics"},
    "training.spam": {
        "models.spam.stages": "add_avents avent_targets classes_by_attributes classes_by_k_means"
    },
    "training.tying": {"models.hmm.tying": "tie_states"},
}
_HOMES = {
    f"seqmodels.{old}.{name}": f"seqmodels.{new}.{name}"
    for old, homes in _MOVED.items()
    for new, names in homes.items()
    for name in names.split()
}


def current_path(path: str) -> str:
    """Where the class or function with this dotted name is now."""
    return _HOMES.get(path, path)


def forwarding(module: str) -> Callable[[str], Any]:
    """A `__getattr__` for a module, which finds the names that have left it."""

    def find(name: str) -> Any:
        if f"{module}.{name}" not in _HOMES:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        return getattr(import_module(_HOMES[f"{module}.{name}"].rpartition(".")[0]), name)

    return find


class _OldModules:
    """Python asks this last, so it stands in only for the modules that are gone."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if not name.startswith("seqmodels.") or name.removeprefix("seqmodels.") not in _MOVED:
            return None
        return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = forwarding(module.__name__)


def keep_old_modules() -> None:
    sys.meta_path.append(_OldModules())
