"""An HMM's parameters by name: how they are built, read, set, frozen, shown and saved."""

from __future__ import annotations

import inspect
from copy import deepcopy
from typing import Any, Self

import torch
from torch import Tensor, nn

from seqmodels.arrays.display import as_html
from seqmodels.arrays.fitting import FitReport
from seqmodels.arrays.storage import Saved
from seqmodels.arrays.tables import NAMES, Table, as_table, tables_of
from seqmodels.emissions.base import Statistics
from seqmodels.errors import SeqmodelsError
from seqmodels.graphs.chain import Chain

LOCATIONS = ("means", "log_rates", "logits")  # an emission's main parameter, [U,...,width]


class NamedParameters(Saved):
    """A chain, and an emission that is built once the width of a frame is known.

    Each name in `tables()` is also an attribute, which gives a copy and can be assigned to.
    """

    emission: Any

    def __init__(self, n_states: int, max_duration: int | None) -> None:
        super().__init__()
        self.n_states, self.max_duration = n_states, max_duration
        self.emission, self.transitions = None, Chain(n_states, max_duration)
        self.report: FitReport | None = None
        self.given: set[str] = set()  # the tables that were set by hand
        self._blank: dict[str, Tensor] = {}  # each parameter as it was built
        self._note_blank()

    def tables(self) -> dict[str, Tensor]:
        """A copy of every parameter, in the form that `set` takes."""
        return {name: table.read().detach().clone() for name, table in self._tables().items()}

    def set(self, **values: Any) -> Self:
        """Set tables by name. `fit` then starts from them."""
        if self.emission is None:
            self._build_for_tables({name: as_table(name, value) for name, value in values.items()})
        tables = self._tables(*values)
        if self._is_blank() and not all(map(_is_float32, values.values())):
            self.double()
        if "coefficients" in values and self.emission.centre.any():
            values = {"intercepts": self.intercepts, **values}
        for name, table in tables.items():
            if name in values:
                table.write(name, values[name])
                self.given.add(name)
        return self

    def freeze(self, *names: str, frozen: bool = True) -> Self:
        """Keep these tables as they are, in EM and under gradients; or free them again."""
        tables = self._tables(*names)
        for name in names:
            for parameter in tables[name].parameters:
                parameter.requires_grad_(not frozen)
        return self

    @property
    def n_parameters(self) -> int:
        """The free parameters: not those frozen, set to zero, or implied by a sum to one."""
        tables = self._tables().values()
        stored = {id(parameter) for table in tables for parameter in table.parameters}
        live = float(self.emission.live.double().mean()) if "weights" in self._tables() else 1
        count = sum(table.n_free(live) for table in tables)
        if not stored & {id(parameter) for parameter in self.built_emission().parameters()}:
            count += sum(p.numel() for p in self.emission.parameters() if p.requires_grad)
        return count

    def __getattr__(self, name: str) -> Any:
        if name in NAMES and name in self._tables():
            return self._tables()[name].read().detach().clone()
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in NAMES:
            self.set(**{name: value})
        else:
            super().__setattr__(name, value)

    def __repr__(self) -> str:
        return f"{self._call()}  # {self._status()}"

    def _repr_html_(self) -> str:
        return as_html(self._call(), self._status(), self.tables())

    def _call(self) -> str:
        defaults = inspect.signature(type(self)).parameters
        changed = [f"{k}={v!r}" for k, v in self.settings().items() if v != defaults[k].default]
        return f"{type(self).__name__}({', '.join(changed)})"

    def _status(self) -> str:
        if self.emission is None or (self.report is None and self._is_blank()):
            return "not fitted"
        return f"{self.n_parameters} parameters" + (f", {self.report}" if self.report else "")

    def _build(self, width: int) -> None:
        """Make the emission, for frames of this many features or symbols."""
        raise NotImplementedError

    def _build_for_tables(self, values: dict[str, Tensor]) -> None:
        for name in ("means", "intercepts", "rates", "probabilities", "variances", "covariances"):
            if name in values and self.emission is None:
                has_features = values[name].ndim > 1 + (self.n_components > 1)
                self._build(values[name].shape[-1] if has_features else 1)

    def _load_from_state_dict(self, state: dict, prefix: str, *arguments: Any) -> None:
        for name in LOCATIONS:
            if self.emission is None and f"{prefix}emission.{name}" in state:
                self._build(state[f"{prefix}emission.{name}"].shape[-1])
                self.to(state[f"{prefix}emission.{name}"].dtype)
        super()._load_from_state_dict(state, prefix, *arguments)

    def built_emission(self) -> Any:
        if self.emission is None:
            raise SeqmodelsError("this model has no emission yet: call `fit`, or `set` its tables")
        return self.emission

    def _tables(self, *needed: str) -> dict[str, Table]:
        tables = tables_of(self.transitions, self.emission)
        for name in needed:
            if name not in tables:
                more = "; give n_features for the emission's" if self.emission is None else ""
                raise SeqmodelsError(f'expected one of {", ".join(tables)}, got "{name}"{more}')
        return tables

    def _note_blank(self) -> None:
        for name, parameter in self.named_parameters():
            self._blank.setdefault(name, parameter.detach().cpu().clone())

    def _kept(self) -> list[Tensor]:
        """The parameters that were set, frozen or trained in any way, which `fit` starts from."""
        given = {id(p) for k, v in self._tables().items() if k in self.given for p in v.parameters}
        return [
            value
            for name, value in self.named_parameters()
            if id(value) in given
            or not value.requires_grad
            or not torch.equal(value, self._blank.get(name, torch.empty(0)).to(value))
        ]

    def _is_blank(self) -> bool:
        return not self.given and not any(parameter.requires_grad for parameter in self._kept())

    @torch.no_grad()
    def _prior_statistics(self, prior: dict[str, Any], frames: float) -> Statistics:
        """What `frames` frames a state would add if they came from the tables in `prior`."""
        if not prior:
            return {}
        anchor = deepcopy(self).set(**prior)
        tables, statistics = anchor.tables(), {}
        chain = [name for name in ("start", "transition_matrix", "durations") if name in tables]
        counts = torch.cat([tables[name].flatten() * (name in prior) for name in chain]).double()
        statistics["transitions"] = nn.functional.pad(
            counts, (0, len(self.transitions()) - len(counts))
        )
        if prior.keys() - chain:
            statistics |= self.emission.statistics_of(anchor.emission)
        return {name: frames * values for name, values in statistics.items()}


def _is_float32(value: Any) -> bool:
    return str(getattr(value, "dtype", "")).endswith("float32")
