"""An HMM's parameters as people write them: probabilities, variances and rates, by name.

The axis of mixture components is left out of every table where there is one component.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from seqmodels.emissions.discrete import Categorical, Poisson
from seqmodels.emissions.gaussian import GaussianMixture
from seqmodels.emissions.gaussian.full import factorised
from seqmodels.errors import SeqmodelsError

# In the order in which they must be written: intercepts depend on coefficients.
NAMES = (
    *("start", "transition_matrix", "durations", "probabilities", "rates", "weights"),
    *("coefficients", "gains", "means", "intercepts", "variances", "covariances"),
)


class Table(NamedTuple):
    parameters: tuple[Tensor, ...]  # what it is stored in
    read: Callable[[], Tensor]
    stored: Callable[[Tensor], tuple[Tensor, ...]]  # a table to those parameters' values
    rule: str = "finite"

    @torch.no_grad()
    def write(self, name: str, value: Any) -> None:
        table = _checked(name, as_table(name, value), self.read().shape, self.rule)
        for parameter, values in zip(
            self.parameters, self.stored(table.to(self.parameters[0].device)), strict=True
        ):
            parameter.copy_(values.reshape(parameter.shape))

    def n_free(self, live_share: float = 1) -> int:
        """The degrees of freedom that training may use, if this share of components is in use."""
        if not self.parameters[0].requires_grad:
            return 0
        table = self.read()
        if self.rule == "probabilities":
            return int((self.parameters[0] > -torch.inf).sum()) - table[..., 0].numel()
        entries = (
            torch.ones_like(table).tril().sum() if self.rule == "covariances" else table.numel()
        )
        return round(int(entries) * (live_share if self.parameters[0].shape[1] > 1 else 1))


def tables_of(chain: nn.Module, emission: nn.Module | None) -> dict[str, Table]:
    logits = {
        "start": "start_logits",
        "transition_matrix": "logits",
        "durations": "duration_logits",
    }
    tables = {k: _probabilities(getattr(chain, v)) for k, v in logits.items() if hasattr(chain, v)}
    if isinstance(emission, Categorical):
        tables["probabilities"] = _probabilities(emission.logits)
    if isinstance(emission, Poisson):
        tables["rates"] = Table((emission.log_rates,), emission.expected, _logarithm, "positive")
    if isinstance(emission, GaussianMixture):
        tables |= _gaussian_tables(emission)
    return {name: tables[name] for name in NAMES if name in tables}


def as_table(name: str, value: Any) -> Tensor:
    try:
        return torch.tensor(
            np.array(value.numpy(force=True) if isinstance(value, Tensor) else value, float)
        )
    except (TypeError, ValueError) as error:
        raise SeqmodelsError(
            f"expected {name} as an array of numbers, got {value!r:.80}"
        ) from error


def _logarithm(table: Tensor) -> tuple[Tensor]:
    return (table.log(),)


def _probabilities(logits: Tensor) -> Table:
    return Table((logits,), lambda: logits.softmax(-1), _logarithm, "probabilities")


def _plain(parameter: Tensor, shared: bool = False) -> Table:
    """`shared` leaves out the axis of states too."""
    return Table(
        (parameter,), lambda: parameter[0, 0] if shared else parameter.squeeze(1), lambda v: (v,)
    )


def _gaussian_tables(mixture: Any) -> dict[str, Table]:
    tables = {}
    if mixture.n_components > 1:
        tables["weights"] = _probabilities(mixture.weight_logits)
    if mixture.lags:

        def offsets() -> Tensor:
            return mixture.lag_matrices.double().sum(2) @ mixture.centre.double()

        tables["coefficients"] = _plain(
            mixture.coefficients, getattr(mixture, "sharing", "") == "all"
        )
        tables["intercepts"] = Table(
            (mixture.means,),
            lambda: (mixture.means - offsets()).to(mixture.means.dtype).squeeze(1),
            lambda table: (table.reshape(mixture.means.shape) + offsets(),),
        )
    else:
        tables["means"] = _plain(mixture.means)
    if mixture.n_regressors:
        tables["gains"] = _plain(mixture.gains)
    if mixture.covariance == "full":
        stores = (mixture.shear, mixture.log_variances)
        tables["covariances"] = Table(
            stores, lambda: mixture.covariances.squeeze(1), factorised, "covariances"
        )
    else:
        stored = mixture.log_variances
        tables["variances"] = Table(
            (stored,), lambda: stored.exp().squeeze(1), _logarithm, "positive"
        )
    return tables


def _checked(name: str, table: Tensor, shape: torch.Size, rule: str) -> Tensor:
    if table.squeeze().shape != tuple(size for size in shape if size != 1):
        raise SeqmodelsError(f"expected {name} of shape {list(shape)}, got {list(table.shape)}")
    table = table.reshape(shape)

    def refuse(wrong: Tensor, expected: str, values: Tensor = table) -> None:
        if wrong.any():
            place = f" at {wrong.nonzero()[0].tolist()}" if wrong.ndim else ""
            raise SeqmodelsError(f"expected {expected}, got {values[wrong][0]:g}{place}")

    refuse(~table.isfinite(), f"finite {name}")
    if rule == "positive":
        refuse(table <= 0, f"{name} above 0")
    if rule == "probabilities":
        refuse(table < 0, f"{name} with no negative entry")
        refuse((table.sum(-1) - 1).abs() > 1e-4, f"each row of {name} to sum to 1", table.sum(-1))
    if rule == "covariances":
        scale = table.diagonal(dim1=-2, dim2=-1).abs().sqrt()
        refuse(
            (table - table.mT).abs() > 1e-4 * scale[..., None] * scale[..., None, :],
            f"symmetric {name}",
        )
        lowest = torch.linalg.eigvalsh(table)[..., 0]
        refuse(
            torch.linalg.cholesky_ex(table).info > 0,
            f"{name} whose eigenvalues are above 0",
            lowest,
        )
    return table
