"""Dynamic time warping as a recogniser: each word or phone is represented by a few templates.

    D[t,j] = distance(x[t], y[j]) + min(D[t-1,j] + penalty, D[t-1,j-1], D[t-1,j-2] + penalty)

where

    x[t]     is frame t of the speech,
    y[j]     is frame j of a template,
    D[t,j]   is the cost of the best path that aligns x[t] with y[j], and
    penalty  is the cost of a step off the diagonal.

With the negative distance as the frame score and the three steps as arcs (graph.py), this is the
Viterbi recursion, so one pass recognises connected words. Step patterns that can advance the
template without consuming a frame of speech need a separate recursion, ops/dtw.py, which
pairwise.py exposes.

Source: Ellis's lecture "ASR: Sequence Recognition", after Sakoe and Chiba (1978).
"""

import torch
from torch import Tensor, nn

from seqmodels.base.devices import full_precision, to_widest_float
from seqmodels.emissions.base import Emission, Statistics
from seqmodels.emissions.frames import fill_padding
from seqmodels.ops.dtw import Warping, frame_distances, normalise_for_cosine


class TemplateDistances(Emission):
    """An emission that scores a frame by its negative scaled distance to each template frame.

    Column 0 is silence, scored by the nearest of several silence frames. The other columns are the
    frames of the concatenated templates.

    Args:
        n_columns: The number of template frames, plus 1 for silence.
        n_features: The number of features in a frame.
        n_silent: The number of silence frames.
        distance: "euclidean", "squared", "manhattan" or "cosine".

    Attributes:
        frames: The template frames `[U - 1, D]`.
        silent: The silence frames `[n_silent, D]`.
        spread: The scalar that distances are divided by, to convert them to nats.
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
        """Set the silence frames and the template frames, and estimate the scale of the distances.

        `spread` is the maximum-likelihood scale of a density proportional to exp(-distance /
        spread) around the mean frame. Scores are then in nats, like other models'.
        """
        self.silent.copy_(silent)
        self.frames.copy_(frames)
        mean_distance = frame_distances(frames, frames.mean(0, keepdim=True), self.distance).mean()
        power = 2 if self.distance in ("squared", "cosine") else 1
        self.spread.copy_(power * mean_distance.clamp(min=1e-6) / self.n_features)

    def forward(self, x: Tensor, lengths: Tensor, active: Tensor | None = None) -> Tensor:
        """Score frames [B,T,D] by their negative distances [B,T,U] to silence and template frames.

        On a CPU, only the scores in the mask `active` [B,U] are computed.
        """
        x = fill_padding(x, lengths)
        silence = self._scores(x, self.silent).amax(2)
        # A dummy first row reserves column 0, which avoids copying the score matrix.
        frames = nn.functional.pad(self.frames, (0, 0, 1, 0))
        if active is None or not x.is_cpu:  # indexing by row would synchronise a GPU
            scores = self._scores(x, frames)
        else:
            scores = x.new_zeros(*x.shape[:2], self.n_columns)
            for row, columns in enumerate(active):
                scores[row, :, columns] = self._scores(x[row], frames[columns])
        scores[..., 0] = silence
        return scores

    def statistics(self, x: Tensor, lengths: Tensor, posteriors: Tensor) -> Statistics:
        """Return each template frame's occupancy and the sum of its aligned frames, [U-1,1+D]."""
        x = fill_padding(x, lengths)
        rows = nn.functional.pad(x, (1, 0), value=1.0).flatten(0, 1)
        return {"sums": to_widest_float((posteriors.flatten(0, 1).T @ rows)[1:])}

    @torch.no_grad()
    def update(self, statistics: Statistics) -> None:
        """Move each template frame to the mean of the frames aligned to it, if there are any."""
        counts, sums = statistics["sums"][:, :1], statistics["sums"][:, 1:]
        self.frames.copy_(torch.where(counts > 1e-3, sums / counts, self.frames))

    def _scores(self, x: Tensor, frames: Tensor) -> Tensor:
        """Return -distance / spread [...,T,U] between frames [...,T,D] and template frames [U,D].

        All distances but the Manhattan are computed by one matrix product.
        """
        if self.distance == "manhattan":
            return frame_distances(x, frames, self.distance) / -self.spread
        if self.distance == "cosine":
            x, frames = normalise_for_cosine(x), normalise_for_cosine(frames)
        x_norms, norms = x.square().sum(-1, True), frames.square().sum(-1, True)
        left = torch.cat([x, x_norms, torch.ones_like(x_norms)], -1)
        right = torch.cat([-2 * frames, torch.ones_like(norms), norms], -1)
        with full_precision(x.device):
            if self.distance != "euclidean":
                return left @ (right / -self.spread).T
            # The floor keeps the square root's gradient finite at a distance of zero.
            squares = (left @ right.T).clamp_min_(1e-6)
        if squares.requires_grad:
            return squares.sqrt() / -self.spread
        return squares.sqrt_().div_(-self.spread)

    def extra_repr(self) -> str:
        return f"{self.n_columns - 1} template frames, {self.distance}"
