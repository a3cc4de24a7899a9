"""MALCOM's training, which alternates between finding hidden paths and updating the Gaussians."""

import torch

from seqmodels.base.constraints import NonNegative
from seqmodels.base.errors import SeqmodelsError
from seqmodels.core.model import SequenceModel
from seqmodels.models.malcom.stream import gather_observed
from seqmodels.objectives.base import Batch, Loss, Objective
from seqmodels.ops.graph import NONE


class AlternatingOptimisation(Objective):
    """MALCOM's objective: find a batch's most likely hidden paths, then take one Adam step.

    The step trains the continuity map: the priors and Gaussians of the codes (vector-quantised
    frames) and of the labels, which are the batch's first targets. The paths are at a maximum of
    the likelihood, so treating them as constants gives the full gradient.

    Args:
        learning_rate: Adam's learning rate. Default 0.02.
        codes_alone: If True, find the paths from the codes alone, as recognition does, and train
            only the labels' Gaussians and priors. By default the paths explain both the codes and
            the labels, and the whole map is trained.
        through_paths: With `codes_alone`, whether to differentiate the paths too. The codes'
            Gaussians then learn to give paths that predict the labels. Default False.
    """

    needs = "targets"

    def __init__(
        self,
        learning_rate: NonNegative = 0.02,
        codes_alone: bool = False,
        through_paths: bool = False,
    ) -> None:
        if through_paths and not codes_alone:
            raise SeqmodelsError("through_paths needs codes_alone; set both, or neither")
        self.learning_rate, self.codes_alone = learning_rate, codes_alone
        self.through_paths = through_paths
        self.interval = "step" if through_paths else "epoch"  # such training may have one epoch

    def optimizer(self, model: SequenceModel) -> torch.optim.Optimizer:
        if not hasattr(model.emission, "map"):
            kind = type(model.emission).__name__
            raise SeqmodelsError(f"alternating training needs a continuity map, not {kind}")
        only_labels = self.codes_alone and not self.through_paths
        learned = model.emission.map.streams[-1] if only_labels else model.emission.map
        return torch.optim.Adam(learned.parameters(), self.learning_rate)

    def loss(self, model: SequenceModel, batch: Batch) -> Loss:
        emission, labels = model.emission, batch.checked_targets().labels
        frames, lengths = model.encode(batch.features, batch.lengths)
        failed = (labels == NONE).all(1)
        if self.codes_alone:
            if self.through_paths:
                log_probs = emission.log_posteriors(frames.detach(), lengths)
            else:
                log_probs = emission.map.streams[-1](emission.positions(frames, lengths))
            return Loss(-gather_observed(log_probs, labels).sum(), (labels != NONE).sum(), failed)
        symbols = torch.cat([emission.codes(frames, lengths), labels[..., None]], 2)
        paths = emission.map.paths(symbols, lengths)
        total = emission.map.log_probs(paths, symbols).sum() + emission.map.log_prior(paths).sum()
        return Loss(-total, lengths.sum(), failed)
