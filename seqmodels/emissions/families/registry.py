"""The map from the names accepted by `HMM(emission=...)` to emission classes."""

import inspect
from typing import Any

from seqmodels.emissions.base import Emission
from seqmodels.emissions.families.bernoulli import Bernoulli
from seqmodels.emissions.families.categorical import Categorical
from seqmodels.emissions.families.gamma import Gamma
from seqmodels.emissions.families.log_normal import LogNormal
from seqmodels.emissions.families.multinomial import Binomial, Multinomial
from seqmodels.emissions.families.negative_binomial import NegativeBinomial
from seqmodels.emissions.families.poisson import Poisson
from seqmodels.emissions.families.regression import Regression
from seqmodels.emissions.families.student_t import StudentT
from seqmodels.emissions.families.von_mises import VonMises
from seqmodels.emissions.gaussian.mixture import GaussianMixture
from seqmodels.emissions.gaussian.regression import GaussianRegression
from seqmodels.emissions.per_feature import PerFeature

FAMILIES: dict[str, type[Emission]] = {
    "gaussian": GaussianMixture,
    "categorical": Categorical,
    "poisson": Poisson,
    "bernoulli": Bernoulli,
    "binomial": Binomial,
    "multinomial": Multinomial,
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


def with_regressors(emission: Any, n_regressors: int, sharing: str) -> Emission:
    """Return a regression whose parameters at regressors of 0 are those of `emission`."""
    if not n_regressors:
        return emission
    if isinstance(emission, PerFeature):
        parts = [with_regressors(part, n_regressors, sharing) for part in emission.parts]
        return PerFeature(parts, emission.names)
    kind = GaussianRegression if isinstance(emission, GaussianMixture) else Regression
    return kind(emission, n_regressors, sharing)
