"""A mixture of chains: each sequence belongs to one of G latent groups for its whole length.

    p(s) = sum_g group_weights[g] * p(s | the start, transitions and durations of group g)

The groups share the emission, so a state means the same in each. This is the mixed latent Markov
model of van de Pol and Langeheine, "Mixed Markov latent class models" (1990). Its graph is the
union of the groups' graphs, so one pass of the usual recursion infers the group and the states.
"""

from collections.abc import Callable
from copy import copy
from typing import Any

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor, nn

from seqmodels.arrays.chains.ends import Ends
from seqmodels.arrays.chains.graphs import union_graph
from seqmodels.arrays.chains.markov import Chain
from seqmodels.arrays.chains.options import ChainOptions
from seqmodels.arrays.chains.part import FLOOR, Counts, Part
from seqmodels.emissions.tables import Table
from seqmodels.graphs.transitions import estimate
from seqmodels.ops.graph import NONE, Graph
from seqmodels.ops.recursion import Posteriors


class Groups(Part):
    """The groups' weights, and the durations of a `GroupedChain`, which join those of its groups.

    The graph's weights are those of each group in turn.
    """

    def __init__(self, chain: Any) -> None:
        super().__init__(chain)
        chain.group_logits = nn.Parameter(torch.zeros(chain.n_groups))

    @property
    def sources(self) -> Array:
        return np.tile(self.chain.member().durations.sources, self.chain.n_groups)

    @property
    def stays(self) -> Array:
        one = self.chain.member().durations
        return (np.arange(self.chain.n_groups)[:, None] * len(one.sources) + one.stays).ravel()

    def weights(self, log_moves: Tensor) -> Tensor:
        """Return the graph's log weights, given the groups' log probabilities `[G, 1 + N, N]`."""
        pairs = zip(self.chain.members(), log_moves, strict=True)
        weights = torch.stack([member.durations.weights(moves) for member, moves in pairs])
        is_start = torch.from_numpy(self.sources == NONE).to(weights).view_as(weights)
        return (weights + self.chain.group_logits.log_softmax(0)[:, None] * is_start).flatten()

    def means(self) -> Tensor:
        return torch.stack([member.durations.means() for member in self.chain.members()])

    def needed_range(self) -> int | None:
        ranges = [member.durations.needed_range() for member in self.chain.members()]
        return ranges[0] and max(ranges)

    def parameters(self) -> list[Tensor]:
        return self.chain.member().durations.parameters()

    def tables(self) -> dict[str, Table]:
        weights = Table.probabilities(self.chain.group_logits, "group")
        return {"group_weights": weights} | _by_group(self.chain.member().tables())

    def derived_tables(self) -> dict[str, Table]:
        return _by_group(self.chain.member().derived_tables())

    def prepare_to_fit(self, inputs: Any) -> None:
        for member in self.chain.members():
            for part in member.parts:
                part.prepare_to_fit(inputs)

    def start_from(self, states: Array) -> None:
        for member in self.chain.members():
            member.start_from(states)

    def update(self, counts: Counts) -> None:
        by_group = counts.weights[: len(self.sources)].reshape(self.chain.n_groups, -1)
        one = self.chain.member().durations
        sizes = np.array([one.move_counts(own)[0].sum() for own in by_group])
        estimate(self.chain.group_logits, sizes, FLOOR)


class GroupedChain(Chain):
    """A mixture of chains of one structure, whose parameters have a first axis for the group.

    Args:
        options: The structure. End probabilities are shared by the groups.
        new_chain: Builds one group's chain from its options.
    """

    group_logits: nn.Parameter
    _template: Chain

    def __init__(self, options: ChainOptions, new_chain: Callable[[ChainOptions], Chain]) -> None:
        # Outside the module tree, since its own parameters are not used.
        vars(self)["_template"] = new_chain(options._replace(n_groups=1, ends=False))
        super().__init__(options)

    def add_parts(self) -> None:
        for name, value in self._template.named_parameters():
            stacked = torch.stack([value.detach()] * self.n_groups)
            self.register_parameter(name, nn.Parameter(stacked))
        self.durations = Groups(self)
        self.end = Ends(self) if self.ends else None

    @property
    def parts(self) -> list[Part]:
        return [part for part in (self.durations, self.end) if part]

    def member(self, group: int | None = None) -> Chain:
        """Return one group's chain, on views of this chain's parameters.

        By default it has the whole parameters, which serves for its structure and its tables.
        """
        chain: Any = copy(self._template)
        values: dict[str, Any] = {name: self._parameters[name] for name in chain._parameters}
        if group is not None:
            values = {name: _row(value, group) for name, value in values.items()}
        options = self.options._replace(n_groups=1, ends=False)
        vars(chain).update(_parameters=values, options=options, max_duration=self.max_duration)
        for name in ("start", "transitions", "durations"):
            vars(chain)[name] = part = copy(getattr(chain, name))
            part.chain = chain
        return chain

    def members(self) -> list[Chain]:
        return [self.member(group) for group in range(self.n_groups)]

    @property
    def graph(self) -> Graph:
        one = self.member()
        n_columns = len(one.emission_columns) if self.n_inputs else 0
        return union_graph(one.graph, self.n_groups, len(one.durations.sources), n_columns)

    @property
    def emission_columns(self) -> Array:
        return np.tile(self.member().emission_columns, self.n_groups if self.n_inputs else 1)

    def log_moves(self) -> Tensor:
        return torch.stack([member.log_moves() for member in self.members()])

    def start_probs(self) -> Tensor:
        return torch.stack([member.start_probs() for member in self.members()])

    def matrices(self, covariates: Tensor | None = None, intervals: Any = 1) -> Tensor:
        return torch.stack([one.matrices(covariates, intervals) for one in self.members()], -3)

    @torch.no_grad()
    def dwell_times(self, covariates: Tensor | None) -> Tensor:
        members = self.members()
        for member in members if self.ends else ():
            vars(member).update(ends=True, end_logits=self.end_logits)
        return torch.stack([member.dwell_times(covariates) for member in members], -2)

    def average_over_groups(self, values: Tensor) -> Tensor:
        return (self.group_logits.softmax(0)[:, None] * values).sum(-2)

    def graph_scores(self, scores: Tensor, inputs: Tensor | None) -> Tensor:
        if not self.n_inputs:
            return scores
        return torch.cat([member.graph_scores(scores, inputs) for member in self.members()], -1)

    def occupancies(self, result: Posteriors, scores: Any, inputs: Any) -> Posteriors:
        """Sum the groups' posteriors of pdf-ids. The statistics are a list with one item: the
        counts of all the weights, and each group's own statistics.
        """
        counts = self._split(result.transitions)
        if self.n_inputs:
            arcs = result.columns.chunk(self.n_groups, 2)
            found = [
                member.occupancies(result._replace(columns=own, transitions=total), scores, inputs)
                for member, own, total in zip(self.members(), arcs, counts, strict=True)
            ]
            result = result._replace(columns=torch.stack([one.columns for one in found]).sum(0))
            counts = [one.transitions for one in found]
        result = super().occupancies(result, scores, inputs)
        return result._replace(transitions=[(result.transitions, counts)])  # type: ignore[arg-type]

    def as_statistics(self, counts: Tensor) -> Any:
        return [(counts, [self.member().as_statistics(own) for own in self._split(counts)])]

    @torch.no_grad()
    def update(self, statistics: Any) -> None:
        for group, member in enumerate(self.members()):
            own = [by_group[group] for _, by_group in statistics]
            member.update(sum(own, []) if self.n_inputs else sum(v.cpu() for v in own))
        super().update(sum(total.cpu() for total, _ in statistics))

    def group_parameters(self) -> list[Tensor]:
        """Return the parameters that have a value for each group, other than the weights."""
        return [getattr(self, name) for name, _ in self._template.named_parameters()]

    @torch.no_grad()
    def order_groups(self) -> None:
        """Number the groups from the largest to the smallest."""
        order = self.group_logits.argsort(descending=True, stable=True)
        for value in self.group_logits, *self.group_parameters():
            value.copy_(value[order])

    def _split(self, counts: Tensor) -> list[Tensor]:
        """Return each group's part of the counts of the graph's weights."""
        return list(counts[: len(counts) - self.ends * self.n_states].chunk(self.n_groups))

    def _counts(self, statistics: Any) -> Counts:
        return Counts(statistics.numpy(force=True), np.zeros(0), np.zeros(0))


def _row(parameter: Any, group: int) -> Tensor:
    """Return one group's values: differentiable, or for an M-step, a parameter on shared memory."""
    if torch.is_grad_enabled() or parameter.is_inference():
        return parameter[group]
    with torch.inference_mode(False):
        row: Any = nn.Parameter(parameter.data[group], parameter.requires_grad)
    if (frozen := getattr(parameter, "frozen_entries", None)) is not None:
        row.frozen_entries = frozen[group]
    return row


def _by_group(tables: dict[str, Table]) -> dict[str, Table]:
    return {name: table._replace(axes=("group", *table.axes)) for name, table in tables.items()}
