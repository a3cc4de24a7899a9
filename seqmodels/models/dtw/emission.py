"""Dynamic time warping: a word is a few templates, and speech is warped to the nearest.

    D[t,j] = distance(x[t], template[j]) + min(D[t-1,j] + penalty, D[t-1,j-1], D[t-1,j-2] + penalty)

With minus the distance as the score, and the three steps as arcs (graph.py), this is the shared
recursion's best path, so one pass finds connected words. Warps that may also advance the template
alone need a recursion of their own, ops/dtw.py, which arrays.py offers.
Source: Ellis's lecture on sequence recognition, after Sakoe and Chiba (1978).
"""

import torch
from torch import Tensor, nn

from seqmodels.base.devices import full_precision, to_widest_float
from seqmodels.emissions.base import Emission, Statistics
from seqmodels.emissions.frames import fill_padding
from seqmodels.ops.dtw import Warping, frame_distances, half_unit


class TemplateDistances(Emission):
    """A column's score is minus the distance to its frame, over `spread`.

    Column 0 takes the nearest of `n_silent` frames of silence. The M-step moves each template
    frame to the mean of the frames that were warped to it, which makes templates aligned averages.
    """

    spread: Tensor

    def __init__(
        self, n_columns: int, n_features: int, n_silent: int = 1, distance: str = "euclidean"
    ) -> None:
        super().__init__()
        self.n_columns, self.n_features = n_columns, n_features
        self.n_silent, self.distance = n_silent, Warping(distance).distance
        self.silent = nn.Parameter(torch.zeros(n_silent, n_features))
        self.frames = nn.Parameter(torch.zeros(n_columns - 1, n_features))
        self.register_buffer("spread", torch.ones(()))

    @torch.no_grad()
    def start_from(self, silent: Tensor, frames: Tensor) -> None:
        """Take the frames, and the spread at which exp(score) is the likeliest density of their
        distances to their mean. Scores are then in nats, like any other model's."""
        self.silent.copy_(silent)
        self.frames.copy_(frames)
        typical = frame_distances(frames, frames.mean(0, keepdim=True), self.distance).mean()
        power = 2 if self.distance in ("squared", "cosine") else 1
        self.spread.copy_(power * typical.clamp(min=1e-6) / self.n_features)

    def forward(self, x: Tensor, lengths: Tensor, active: Tensor | None = None) -> Tensor:
        x = fill_padding(x, lengths)
        silence = self._scores(x, self.silent).amax(2)
        # The first row holds column 0's place, which spares a copy of all the scores.
        frames = nn.functional.pad(self.frames, (0, 0, 1, 0))
        if active is None or not x.is_cpu:  # a device would wait for each row's columns
            scores = self._scores(x, frames)
        else:
            scores = x.new_zeros(*x.shape[:2], self.n_columns)
            for row, wanted in enumerate(active):
                scores[row, :, wanted] = self._scores(x[row], frames[wanted])
        scores[..., 0] = silence
        return scores

    def statistics(self, x: Tensor, lengths: Tensor, posteriors: Tensor) -> Statistics:
        x = fill_padding(x, lengths)
        rows = nn.functional.pad(x, (1, 0), value=1.0).flatten(0, 1)
        return {"sums": to_widest_float((posteriors.flatten(0, 1).T @ rows)[1:])}

    @torch.no_grad()
    def update(self, statistics: Statistics) -> None:
        counts, sums = statistics["sums"][:, :1], statistics["sums"][:, 1:]
        self.frames.copy_(torch.where(counts > 1e-3, sums / counts, self.frames))

    def _scores(self, x: Tensor, frames: Tensor) -> Tensor:
        """Frames [...,T,D] against frames [U,D], by a matrix product if the distance allows."""
        if self.distance == "manhattan":
            return frame_distances(x, frames, self.distance) / -self.spread
        if self.distance == "cosine":
            x, frames = half_unit(x), half_unit(frames)
        (x_norms, x_ones), (norms, ones) = (
            (side.square().sum(-1, True), torch.ones_like(side[..., :1])) for side in (x, frames)
        )
        left, right = torch.cat([x, x_norms, x_ones], -1), torch.cat([-2 * frames, ones, norms], -1)
        with full_precision(x.device):
            if self.distance != "euclidean":
                return left @ (right / -self.spread).T
            # The floor keeps the root's gradient finite where a frame is its own template.
            squares = (left @ right.T).clamp_min_(1e-6)
        if squares.requires_grad:
            return squares.sqrt() / -self.spread
        return squares.sqrt_().div_(-self.spread)

    def extra_repr(self) -> str:
        return f"{self.n_columns - 1} template frames, {self.distance}"
