"""What every frame scorer offers."""

from torch import Tensor, nn

from seqmodels.base.errors import SeqmodelsError
from seqmodels.base.serialisation import Serialisable
from seqmodels.emissions.on_arrays import OnArrays

Statistics = dict[str, Tensor]


class Emission(nn.Module, Serialisable, OnArrays):
    """Scores each frame against `n_columns` states.

    `forward` is enough for decoding and for training by gradient. EM also needs `statistics` and
    `update`. `OnArrays` lists what an HMM on arrays can use besides.
    """

    n_columns: int

    def forward(self, x: Tensor, lengths: Tensor, active: Tensor | None = None) -> Tensor:
        """Frames [B,T,D] and lengths [B] to log scores [B,T,U].

        Padding, and columns outside `active` [B,U], may be given any finite score.
        """
        raise NotImplementedError

    def figures(self) -> dict[str, float]:
        """Numbers worth reporting after training, by name."""
        return {}

    def statistics(self, x: Tensor, lengths: Tensor, posteriors: Tensor) -> Statistics:
        """Float64 sums that add over batches, from posteriors [B,T,U] that are 0 on padding."""
        raise SeqmodelsError(f"{type(self).__name__} has no M-step; train it by gradient")

    def update(self, statistics: Statistics) -> None:
        """The M-step. A state with no data keeps its parameters."""
        raise SeqmodelsError(f"{type(self).__name__} has no M-step; train it by gradient")
