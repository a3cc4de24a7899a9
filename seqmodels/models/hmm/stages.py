"""The hidden Markov model, with a mixture of Gaussians in each state.

    p(x, s)      = prod_t a[s[t-1], s[t]] * p(x[t] | s[t])
    p(x | state) = sum_m weight[m] * N(x; mean[m], covariance[m])

A word or phone is a chain of states (graphs/topology.py). Most other models start from this one,
so its mixtures (emissions/gaussian) and its EM (objectives/em.py) are shared parts. The recipe
starts flat and splits mixtures, as below; ties triphones (tying.py); and transforms the features
(transforms.py). Source: Ellis's lecture on sequence recognition.
"""

from typing import TYPE_CHECKING

from torch import Tensor

from seqmodels.base.constraints import NonNegative, Positive, PositiveInt, Proportion
from seqmodels.base.distributed import accumulate, sum_over_ranks
from seqmodels.base.errors import SeqmodelsError
from seqmodels.base.progress import tracked
from seqmodels.emissions.gaussian.mixture import GaussianMixture
from seqmodels.features.moments import mean_and_variance, moment_rows

if TYPE_CHECKING:  # users of arrays should not wait for the speech code
    from seqmodels.core.acoustic import AcousticModel
    from seqmodels.stages.stage import Stage


def flat_start(stage: "Stage") -> None:
    """Every state starts as the distribution of all frames; the first passes tell them apart."""
    model, total = stage.model, dict[str, Tensor]()
    stage.data.fit_front_end(model.front_end)
    if isinstance(model.emission, GaussianMixture):
        for items in tracked("measuring the frames", stage.rank_batches()):
            accumulate(total, {"moments": moment_rows(stage.concatenated_frames(items)).sum(0)})
        moments = sum_over_ranks(total, model.front_end.mean.device)["moments"]
        model.emission.start_flat(*mean_and_variance(moments))


def split_mixtures(
    stage: "Stage",
    frames_per_gaussian: Positive = 100.0,
    max_components: PositiveInt = 32,
    budget: Positive | None = None,
    power: Proportion = 0.3,
) -> None:
    """Double each state's components, while each keeps `frames_per_gaussian` frames.

    All states together get at most `budget` times the square root of the frames. They share that by
    their own frames to this `power`, so that common states do not starve the rare ones.
    """
    mixtures = mixtures_of(stage.model)
    frames = mixtures.occupancy.sum(1)
    supported = frames / frames_per_gaussian
    if budget:
        shares = frames**power / (frames**power).sum()
        supported = supported.minimum((budget * frames.sum().sqrt() * shares).round())
    mixtures.split((2 * mixtures.live.sum(1)).minimum(supported.long().clamp(1, max_components)))


def trade_floor_for_priors(
    stage: "Stage", floor_factor: Proportion, mean_prior: NonNegative, variance_prior: NonNegative
) -> None:
    """Many speakers show how wide a state must be, where a few need a floor to say so.

    Its components must still not fit single speakers, so they are pulled toward one another.
    """
    mixtures = mixtures_of(stage.model)
    mixtures.variance_floor *= floor_factor
    mixtures.mean_prior, mixtures.variance_prior = mean_prior, variance_prior


def restart_gaussians(model: "AcousticModel", moments: Tensor) -> None:
    """Give the model one Gaussian per row of moments [U,1+2D]; an empty row gets the pooled one."""
    old, pooled = mixtures_of(model), moments.sum(0)
    shape = {"n_columns": len(moments), "n_features": moments.shape[1] // 2, "n_components": 1}
    new = GaussianMixture(**{**old.settings(), **shape}).to(old.means)
    new.start_flat(*mean_and_variance(pooled))
    new.start_from(*mean_and_variance(moments + 0.1 * pooled / pooled[0]), moments[:, 0])
    model.emission = new


def mixtures_of(model: "AcousticModel") -> GaussianMixture:
    if not isinstance(model.emission, GaussianMixture):
        raise SeqmodelsError(f"this stage needs Gaussians, not {type(model.emission).__name__}")
    return model.emission
