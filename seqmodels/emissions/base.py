"""The interface that every emission model implements."""

from collections.abc import Callable
from typing import Self

from torch import Tensor, nn

from seqmodels.base.errors import SeqmodelsError
from seqmodels.base.serialisation import Serialisable
from seqmodels.emissions.array_interface import ArrayInterface

Statistics = dict[str, Tensor]


class Emission(nn.Module, Serialisable, ArrayInterface):
    """Base class of the modules that give each frame a log score in each of `n_columns` states.

    A column of the score matrix is a state's output distribution, which Kaldi calls a pdf-id.

    `forward` is enough for decoding, alignment and training by gradient. EM also needs
    `statistics` and `update`. The optional methods that `seqmodels.HMM` uses for time series, such
    as `sample` and `expected`, are inherited from `ArrayInterface`.

    To be named in a training config, a subclass's constructor starts with the numbers of columns
    and features. It stores each argument as an attribute of the same name, from which a checkpoint
    rebuilds it. Loading a checkpoint that contains your own class needs `trust=True`.

    Attributes:
        n_columns: The number of states U. A subclass must set it.
        accepts_gaps: Whether `forward` and `statistics` accept NaN as a missing value. False
            unless a subclass sets it. A missing value should add 0 to the score.

    Examples:
        >>> import torch, seqmodels
        >>> class Laplace(seqmodels.Emission):
        ...     def __init__(self, n_columns, n_features):
        ...         super().__init__()
        ...         self.n_columns, self.n_features = n_columns, n_features
        ...         self.centres = torch.nn.Parameter(torch.zeros(n_columns, n_features))
        ...
        ...     def forward(self, x, lengths, active=None):
        ...         return -torch.cdist(x, self.centres[None], p=1)
        >>> Laplace(3, 2)(torch.ones(1, 5, 2), torch.tensor([5])).shape
        torch.Size([1, 5, 3])
    """

    def forward(self, x: Tensor, lengths: Tensor, active: Tensor | None = None) -> Tensor:
        """Compute the log score of every frame in every state.

        Args:
            x: Padded frames `[B, T, D]`.
            lengths: The number of frames in each sequence, `[B]`.
            active: A mask `[B, U]` of the states whose scores each sequence needs. The default,
                None, asks for all of them.

        Returns:
            Log scores `[B, T, U]`. Those of padding and of inactive states may be any finite value.
        """
        raise NotImplementedError

    def frame_context(self) -> tuple[int, int] | None:
        """Return how many earlier and later frames a frame's scores depend on, for streaming.

        The default, None, means the whole sequence, and such a model cannot stream.
        """
        return None

    def scorer(self) -> Callable[[Tensor, Tensor], Tensor]:
        """Return `forward` for many short calls, without gradients and with fixed parameters.

        A subclass may prepare here what `forward` would compute from its parameters each time.
        """
        return self

    def figures(self) -> dict[str, float]:
        """Return named summary values, such as parameter magnitudes, for the training report."""
        return {}

    @property
    def takes_offsets(self) -> bool:
        """Whether recognition adapts this emission to speakers by `with_offsets`."""
        return False

    def with_offsets(self, offsets: Tensor, means: Tensor, variances: Tensor) -> Self:
        """Return a copy for a speaker whose frames in each state are shifted by `offsets`.

        `means` and `variances` are the states' moments in training. All three are `[U, D]`.
        """
        raise NotImplementedError

    def statistics(self, x: Tensor, lengths: Tensor, posteriors: Tensor) -> Statistics:
        """Compute the sufficient statistics of one batch for the M-step of EM.

        Args:
            x: Padded frames `[B, T, D]`.
            lengths: The number of frames in each sequence, `[B]`.
            posteriors: State posteriors `[B, T, U]`, which are 0 on padding.

        Returns:
            Named float64 sums. EM adds them up over batches and passes the totals to `update`.

        Raises:
            SeqmodelsError: If the subclass does not support EM.
        """
        raise SeqmodelsError(f"{type(self).__name__} has no M-step; train it by gradient")

    def update(self, statistics: Statistics) -> None:
        """Re-estimate the parameters in place: the M-step of EM.

        A state with no data keeps its parameters.

        Args:
            statistics: The results of `statistics`, summed over all batches.

        Raises:
            SeqmodelsError: If the subclass does not support EM.
        """
        raise SeqmodelsError(f"{type(self).__name__} has no M-step; train it by gradient")
