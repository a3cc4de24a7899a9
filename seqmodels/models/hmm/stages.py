"""Training steps that initialise, split and regularise a speech HMM's Gaussian mixtures."""

from typing import TYPE_CHECKING

from torch import Tensor

from seqmodels.base.constraints import NonNegative, Positive, PositiveInt, Proportion
from seqmodels.base.distributed import accumulate, sum_over_ranks
from seqmodels.base.errors import SeqmodelsError
from seqmodels.base.progress import tracked
from seqmodels.emissions.gaussian.mixture import GaussianMixture
from seqmodels.features.moments import mean_and_variance, moment_rows
from seqmodels.stages.conditions import adjusts_emission

if TYPE_CHECKING:  # `from seqmodels import HMM` imports this module, and needs no speech code
    from seqmodels.core.acoustic import AcousticModel
    from seqmodels.stages.stage import Stage


def flat_start(stage: "Stage") -> None:
    """Fit the feature normalisation, and give every Gaussian state the global mean and variance.

    The first EM iterations then make the states differ. This also sets the Gaussians' variance
    floor, to the emission's `variance_floor` times the global variance, so a new Gaussian mixture
    needs this step. If the emission is not a Gaussian mixture, only the normalisation is fitted.

    It is safe in a later stage, but discards the trained Gaussians. LDA, MLLT and speaker
    adaptation are kept, and the mean and variance are measured after them. The normalisation is
    refitted to the unadapted training speech, so it changes only if that speech has changed; LDA
    is not re-estimated to match.

    Args:
        stage: The training stage: the model, the data, and the previous stage's model.
    """
    model, total = stage.model, dict[str, Tensor]()
    stage.data.fit_front_end(model.front_end)
    if isinstance(model.emission, GaussianMixture):
        for items in tracked("computing the global mean and variance", stage.rank_batches()):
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
    """Double the number of Gaussians in each state, as far as the state's occupancy allows.

    Args:
        stage: The training stage: the model, the data, and the previous stage's model.
        frames_per_gaussian: A state gets at most one Gaussian for this many of its training frames.
            Default 100.
        max_components: The largest number of Gaussians in a state. Default 32.
        budget: All states together get at most about `budget * sqrt(training frames)` Gaussians.
            Default None, for no limit.
        power: The budget is divided among the states in proportion to their occupancy raised to
            this power, so that common states do not take it all. Default 0.3.
    """
    mixtures = mixtures_of(stage.model)
    frames = mixtures.occupancy.sum(1)
    supported = frames / frames_per_gaussian
    if budget:
        shares = frames**power / (frames**power).sum()
        supported = supported.minimum((budget * frames.sum().sqrt() * shares).round())
    mixtures.split((2 * mixtures.live.sum(1)).minimum(supported.long().clamp(1, max_components)))


def _floor_and_priors(settings: dict, floor_factor: float, **priors: float) -> dict[str, float]:
    return {"variance_floor": settings["variance_floor"] * floor_factor, **priors}


@adjusts_emission(_floor_and_priors)
def set_variance_floor_and_priors(
    stage: "Stage", floor_factor: Proportion, mean_prior: NonNegative, variance_prior: NonNegative
) -> None:
    """Lower the Gaussians' variance floor, and regularise their means and variances by priors.

    With few speakers, a high floor keeps the states broad enough for new speakers. With many, the
    data shows how broad they must be. The priors shrink a state's Gaussians toward one another, so
    that they do not fit single speakers.

    Args:
        stage: The training stage: the model, the data, and the previous stage's model.
        floor_factor: The factor by which the variance floor is multiplied.
        mean_prior: The weight, in frames, of the state's mean in the update of each of its
            Gaussians' means.
        variance_prior: The weight, in frames, of the state's average covariance in the update of
            each of its Gaussians' covariances.
    """
    mixtures = mixtures_of(stage.model)
    mixtures.variance_floor *= floor_factor
    mixtures.mean_prior, mixtures.variance_prior = mean_prior, variance_prior


def restart_gaussians(model: "AcousticModel", moments: Tensor) -> None:
    """Replace the model's emission by one Gaussian per state, estimated from moments [U,1+2D].

    A row of `moments` is a state's count, sum and sum of squares. Each is smoothed with 0.1 frames
    of the pooled moments, so a state with no frames gets the global Gaussian.
    """
    old, pooled = mixtures_of(model), moments.sum(0)
    shape = {"n_columns": len(moments), "n_features": moments.shape[1] // 2, "n_components": 1}
    new = GaussianMixture(**{**old.settings(), **shape}).to(old.means)
    new.start_flat(*mean_and_variance(pooled))
    new.start_from(*mean_and_variance(moments + 0.1 * pooled / pooled[0]), moments[:, 0])
    model.emission = new


def mixtures_of(model: "AcousticModel") -> GaussianMixture:
    """Return the model's emission, or raise an error if it is not a Gaussian mixture."""
    if not isinstance(model.emission, GaussianMixture):
        raise SeqmodelsError(f"this stage needs Gaussians, not {type(model.emission).__name__}")
    return model.emission
