"""An HMM's parameters by name: how they are built, read, set, frozen and shown."""

from __future__ import annotations

import inspect
from copy import deepcopy
from typing import Any, Self

import torch
from torch import Tensor, nn

from seqmodels.arrays.chains.markov import Chain
from seqmodels.arrays.display import as_html
from seqmodels.arrays.storage import Saved
from seqmodels.base.errors import SeqmodelsError
from seqmodels.emissions.base import Emission, Statistics
from seqmodels.emissions.tables import Table, as_table

HMMLEARN_NAMES = {
    "startprob_": "start",
    "transmat_": "transition_matrix",
    "means_": "means",
    "covars_": "variances` or `covariances",
    "weights_": "weights",
    "emissionprob_": "probabilities",
    "lambdas_": "rates",
    "monitor_": "report",
}


class NamedParameters(Saved):
    """A chain, and an emission that is built once the width of a frame is known.

    Each name in `tables()` is also an attribute, which gives a copy and can be assigned to.
    """

    emission: Any
    transitions: Any

    def __init__(self, chain: Chain) -> None:
        super().__init__()
        self.emission, self.transitions = None, chain
        self.given: set[str] = set()  # the tables that were set by hand
        self._blank: dict[str, Tensor] = {}  # each parameter as it was built
        self._note_blank()

    def tables(self) -> dict[str, Tensor]:
        """A copy of every parameter, in the form that `set` takes."""
        return {name: table.read().detach().clone() for name, table in self.stored_tables().items()}

    def set(self, **values: Any) -> Self:
        """Set tables by name. `fit` then starts from them."""
        if self.emission is None:
            self._build_for_tables({name: as_table(name, value) for name, value in values.items()})
        self.stored_tables(*values)
        if self._is_blank() and not all(map(_is_float32, values.values())):
            self.double()
        tables = self.stored_tables()
        # A table that is stored relative to one of these must keep its value.
        same = {k: table.read().clone() for k, table in tables.items() if table.follows in values}
        for name, table in tables.items():
            if name in values or name in same:
                table.write(name, (same | values)[name])
        self.given |= values.keys()
        return self

    def freeze(self, *names: str, frozen: bool = True) -> Self:
        """Keep these tables as they are, in EM and under gradients; or free them again."""
        tables = self.stored_tables(*names)
        for name in names:
            for parameter in tables[name].parameters:
                parameter.requires_grad_(not frozen)
        return self

    @property
    def n_parameters(self) -> int:
        """The free parameters: not those frozen, set to zero, or implied by a sum to one."""
        self.built_emission()
        return sum(int(free.sum()) for t in self.all_tables().values() for free in t.free_entries())

    def built_emission(self) -> Any:
        if self.emission is None:
            raise SeqmodelsError("this model has no emission yet: call `fit`, or `set` its tables")
        return self.emission

    def stored_tables(self, *needed: str) -> dict[str, Table]:
        tables = self.transitions.tables() | (self.emission.tables() if self.emission else {})
        for name in needed:
            if name not in tables:
                more = "; give n_features for the emission's" if self.emission is None else ""
                more = f"; we call it `{HMMLEARN_NAMES[name]}`" if name in HMMLEARN_NAMES else more
                raise SeqmodelsError(f'expected one of {", ".join(tables)}, got "{name}"{more}')
        return tables

    def all_tables(self) -> dict[str, Table]:
        """With a plain one for each parameter that has none, as in an emission of your own."""
        tables = self.stored_tables()
        covered = {id(value) for table in tables.values() for value in table.parameters}
        if self.emission is not None and not self.emission.tables():
            for name, value in self.emission.named_parameters():
                if id(value) not in covered:
                    tables[name] = Table.plain(value, *["entry"] * value.ndim)
        return tables

    def __getattr__(self, name: str) -> Any:
        modules = self.__dict__.get("_modules", {})
        if name in modules:
            return modules[name]
        if "transitions" in modules and not name.startswith("_"):
            if name in (tables := self.stored_tables()):
                return tables[name].read().detach().clone()
            if name == "start" and not self.transitions.n_covariates:  # a stationary one
                return self.transitions.log_moves()[0].detach().exp()
            if name in HMMLEARN_NAMES:
                raise AttributeError(_not_our_name(name))
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        is_new = "_blank" in self.__dict__ and name not in self.__dict__ and name[0] != "_"
        if is_new and name in HMMLEARN_NAMES:
            raise SeqmodelsError(_not_our_name(name))
        if is_new and not isinstance(value, nn.Module) and name in self._table_names():
            self.set(**{name: value})
        else:
            super().__setattr__(name, value)

    def __repr__(self) -> str:
        return f"{self.call()}  # {self._status()}"

    def _repr_html_(self) -> str:
        return as_html(self.call(), self._status(), self.stored_tables())

    def call(self) -> str:
        """The call that would build this model afresh."""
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

    def _new_emission(self, width: int) -> Emission:
        raise NotImplementedError

    def _table_names(self) -> Any:
        """Those that the model has or will have, and those of the commonest emissions."""
        common = "start", "durations", "end", "means", "variances", "covariances", "coefficients"
        own = (self.emission or self._new_emission(1)).tables()
        others = "intercepts", "gains", "weights", "rates", "probabilities", "transition_effects"
        return {*common, *others, *own, *self.transitions.tables()}

    def _build_for_tables(self, values: dict[str, Tensor]) -> None:
        """The last axis of a table gives the width, unless it was left out as one of size 1."""
        widths = []
        for name, table in self._new_emission(1).tables().items():
            own = [axis for axis in table.axes if axis not in ("state", "component")]
            if name in values and own and set(own) <= {"feature", "symbol"}:
                is_there = values[name].ndim > len(table.axes) - len(own)
                widths.append(values[name].shape[-1] if is_there else 1)
        if widths:
            self._build(max(widths))

    def _load_from_state_dict(self, state: dict, prefix: str, *arguments: Any) -> None:
        if self.emission is None:
            example = self._new_emission(1)
            for name, value in example.named_parameters():
                saved = state.get(f"{prefix}emission.{name}")
                if saved is not None and any(value is v for v in example.location_parameters()):
                    self._build(saved.shape[-1])
                    self.to(saved.dtype)
                    break
        super()._load_from_state_dict(state, prefix, *arguments)

    def _note_blank(self) -> None:
        for name, parameter in self.named_parameters():
            if name not in self._blank:
                self._blank[name] = parameter.detach().cpu().clone()

    def _has_changed(self, name: str, parameter: Tensor) -> bool:
        """Whether it is no longer as it was built."""
        built = self._blank.get(name)
        return built is None or not torch.equal(parameter, built.to(parameter))

    def _kept(self) -> list[Tensor]:
        """The parameters that were set, frozen or trained in any way, which `fit` starts from."""
        tables = self.stored_tables() if self.given else {}
        given = {
            id(value) for name in self.given & tables.keys() for value in tables[name].parameters
        }
        return [
            value
            for name, value in self.named_parameters()
            if id(value) in given or not value.requires_grad or self._has_changed(name, value)
        ]

    def _is_blank(self) -> bool:
        named = self.named_parameters()
        return not self.given and not any(
            v.requires_grad and self._has_changed(k, v) for k, v in named
        )

    @torch.no_grad()
    def _prior_statistics(self, prior: dict[str, Any], frames: float) -> Statistics:
        """What `frames` frames a state would add if they came from the tables in `prior`."""
        if not prior:
            return {}
        anchor, n, statistics = deepcopy(self).set(**prior), self.transitions.n_states, {}
        counts = torch.zeros_like(self.transitions(), dtype=torch.float64)
        offsets = {"start": 0, "transition_matrix": n, "durations": (n + 1) * n}
        for name in prior.keys() & self.transitions.tables().keys():
            if name not in offsets:
                raise SeqmodelsError(
                    f"expected a prior on {', '.join(offsets)} or the emission, got {name}"
                )
            table = getattr(anchor, name).flatten()
            counts[offsets[name] :][: len(table)] = table
        if prior.keys() - offsets.keys():
            statistics = self.emission.statistics_of(anchor.emission)
        return {
            name: frames * values for name, values in (statistics | {"transitions": counts}).items()
        }


def _not_our_name(name: str) -> str:
    return f"`{name}` is hmmlearn's name; ours is `{HMMLEARN_NAMES[name]}`"


def _is_float32(value: Any) -> bool:
    return str(getattr(value, "dtype", "")).endswith("float32")
