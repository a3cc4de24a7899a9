"""The map from the names accepted by `HMM(emission=...)` to emission classes."""

import inspect
from typing import Any

from seqmodels.emissions.base import Emission
from seqmodels.emissions.families.bernoulli import Bernoulli
from seqmodels.emissions.families.categorical import Categorical
from seqmodels.emissions.families.gamma import Gamma
from seqmodels.emissions.families.log_normal import LogNormal
from seqmodels.emissions.families.negative_binomial import NegativeBinomial
from seqmodels.emissions.families.poisson import Poisson
from seqmodels.emissions.families.student_t import StudentT
from seqmodels.emissions.families.von_mises import VonMises
from seqmodels.emissions.gaussian.mixture import GaussianMixture

FAMILIES: dict[str, type[Emission]] = {
    "gaussian": GaussianMixture,
    "categorical": Categorical,
    "poisson": Poisson,
    "bernoulli": Bernoulli,
    "gamma": Gamma,
    "log_normal": LogNormal,
    "negative_binomial": NegativeBinomial,
    "student_t": StudentT,
    "von_mises": VonMises,
}
_ARGUMENTS = {name: set(inspect.signature(kind).parameters) for name, kind in FAMILIES.items()}


def build_family(name: str, n_states: int, width: int, settings: dict[str, Any]) -> Emission:
    """Construct the emission called `name`, passing it the `settings` that its class accepts.

    `width` is the number of features, or of symbols for a categorical emission.
    """
    accepted = {key: value for key, value in settings.items() if key in _ARGUMENTS[name]}
    return FAMILIES[name](n_states, width, **accepted)
