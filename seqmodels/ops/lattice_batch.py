"""A batch of lattices: graphs in which each state belongs to one point in time."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from seqmodels.ops.batch import GraphBatch
from seqmodels.ops.graph import Graph


@dataclass(eq=False)
class LatticeBatch(GraphBatch):
    """A `GraphBatch` of lattices, one for each sequence.

    A trellis of every state at every frame would be nearly empty. Knowing the states' times, a GPU
    needs only one value for each state.
    """

    times: Tensor | None = None  # int32 [all states], the frames that a path consumes before each

    @classmethod
    def of_lattices(cls, graphs: Sequence[Graph], times: Sequence[np.ndarray]) -> "LatticeBatch":
        """Build a batch from each sequence's lattice and the times `[S]` of its states."""
        batch = GraphBatch.of([copy(graph) for graph in graphs])  # copies are never shared
        return cls(**vars(batch), times=torch.from_numpy(np.concatenate(times).astype(np.int32)))
