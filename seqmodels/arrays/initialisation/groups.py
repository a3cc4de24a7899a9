"""Initialisation of a mixture of chains, whose groups EM cannot separate while they are equal."""

from typing import Any

import numpy as np
import torch

from seqmodels.arrays.fitting import Snapshot, run_em
from seqmodels.arrays.input.observations import Observations

ROUNDS = 6, 12, 24  # EM iterations, after each of which a third of the runs survive
TOLERANCE = 1e-6  # nats per frame


def has_equal_groups(chain: Any) -> bool:
    """Return whether the chain has several latent groups, all with the same parameters."""
    return chain.n_groups > 1 and all((v == v[:1]).all() for v in chain.group_parameters())


def separate_groups(obs: Observations, n_starts: int, seed: int) -> None:
    """Perturb the groups at random `n_starts` times, and keep the best of short EM runs.

    Covariates' effects are left alone, since their scale is unknown.
    """
    chain: Any = obs.transitions
    rng, tensors = np.random.default_rng(seed), [*obs.model.parameters(), *obs.model.buffers()]
    effects = [value for name, value in chain.named_parameters() if name.endswith("effects")]
    free = [v for v in chain.group_parameters() if v.requires_grad and v not in set(effects)]
    run_em(obs, ROUNDS[0], TOLERANCE, check=False)
    pooled, runs = Snapshot(tensors), []
    for _ in range(n_starts):
        pooled.restore()
        for value in free:
            noise = rng.normal(size=value.shape)
            value += torch.from_numpy(noise - noise.mean(0)).to(value)
        runs.append(Snapshot(tensors))
    for n_iterations in ROUNDS:
        scored = []
        for run in runs:
            run.restore()
            level = run_em(obs, n_iterations, TOLERANCE, check=False).history[-1]
            scored.append((level, Snapshot(tensors)))
        scored.sort(key=lambda pair: -pair[0])
        if len(runs := [run for _, run in scored[: -(-len(runs) // 3)]]) == 1:
            break
    runs[0].restore()
