"""MAP adaptation of Gaussian means to a new corpus (Gauvain and Lee, 1994)."""

import torch

from seqmodels.base.constraints import Beam, Positive
from seqmodels.base.distributed import sum_over_ranks
from seqmodels.base.errors import SeqmodelsError
from seqmodels.core.model import SequenceModel
from seqmodels.emissions.gaussian.mixture import GaussianMixture
from seqmodels.objectives.em import EM


class MAP(EM):
    """Maximum a posteriori re-estimation of the means of a Gaussian mixture model.

        new mean = (prior_frames * old mean + weighted sum of frames) / (prior_frames + occupancy)

    A Gaussian that the new data never use keeps its mean. Mixture weights, variances and
    transitions do not change. Each epoch uses the previous epoch's means as its prior.

    Args:
        prior_frames: The weight of each old mean, in frames of new data; 20 by default.
        beam: The pruning beam of the E-step in nats, 80 by default. None is exact.
    """

    def __init__(self, prior_frames: Positive = 20.0, beam: Beam | None = 80.0) -> None:
        super().__init__(beam=beam)
        self.prior_frames = prior_frames

    @torch.no_grad()
    def close_epoch(self, model: SequenceModel) -> None:
        mixture, local, self.statistics = model.emission, self.statistics, {}
        if not isinstance(mixture, GaussianMixture):
            kind = type(mixture).__name__
            raise SeqmodelsError(f"MAP adaptation needs Gaussian mixtures, not {kind}")
        if statistics := sum_over_ranks({name: sums.cpu() for name, sums in local.items()}):
            counts, residuals = statistics["counts"], statistics["sums"].flatten(1)
            residuals, live = residuals[:, : mixture.n_features], mixture.live.flatten().cpu()
            if len(counts) > live.sum():  # the tensor back end also counts unused component slots
                counts, residuals = counts[live], residuals[live]
            offsets = residuals / (counts[:, None] + self.prior_frames)
            mixture.means[mixture.live] += offsets.to(mixture.means)
