"""Moving a trained model toward a new corpus, without losing what it knew."""

import torch

from seqmodels.base.constraints import Beam, Positive
from seqmodels.base.distributed import sum_over_ranks
from seqmodels.base.errors import SeqmodelsError
from seqmodels.core.model import SequenceModel
from seqmodels.emissions.gaussian.mixture import GaussianMixture
from seqmodels.objectives.em import EM


class MAP(EM):
    """Maximum a posteriori means: each old one counts as `prior_frames` frames of the new speech.

    A Gaussian that the corpus never uses stays as it is, and so do weights, variances and
    transitions. Each epoch takes the last one's means as its prior.
    """

    def __init__(self, prior_frames: Positive = 20.0, beam: Beam | None = 80.0) -> None:
        super().__init__(beam=beam)
        self.prior_frames = prior_frames

    @torch.no_grad()
    def close_epoch(self, model: SequenceModel) -> None:
        mixture, own, self.statistics = model.emission, self.statistics, {}
        if not isinstance(mixture, GaussianMixture):
            kind = type(mixture).__name__
            raise SeqmodelsError(f"only Gaussian mixtures can be adapted so, not {kind}")
        if statistics := sum_over_ranks({name: sums.cpu() for name, sums in own.items()}):
            counts, residuals = statistics["counts"], statistics["sums"].flatten(1)
            residuals, live = residuals[:, : mixture.n_features], mixture.live.flatten().cpu()
            if len(counts) > live.sum():  # the tensor path sums for free slots too
                counts, residuals = counts[live], residuals[live]
            shifts = residuals / (counts[:, None] + self.prior_frames)
            mixture.means[mixture.live] += shifts.to(mixture.means)
