"""Access to an HMM's parameters by name: reading, setting, freezing and displaying them."""

import inspect
from collections.abc import Sequence
from contextlib import nullcontext
from copy import deepcopy
from typing import Any, Self

import torch
from torch import Tensor, nn

from seqmodels.arrays.chains.markov import Chain
from seqmodels.arrays.display import as_html
from seqmodels.arrays.frozen import FrozenEntries, Held, checked_mask
from seqmodels.arrays.storage import Saved
from seqmodels.base.devices import widest_float
from seqmodels.base.errors import SeqmodelsError, check_choice
from seqmodels.base.threads import kernel_threads
from seqmodels.base.tracing import is_tracing
from seqmodels.emissions.base import Emission, Statistics
from seqmodels.emissions.tables import Table, as_table, reorder_states

# Assigning to one of hmmlearn's attribute names would silently do nothing, so it is refused.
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
    """The base class of `HMM` that exposes its parameters as named arrays, called tables.

    Each name in `tables()` is also an attribute: reading it gives a copy, and assigning to it calls
    `set`.

    Attributes:
        transitions: The Markov chain over the states.
        emission: The distribution of frames given states, or None until the frame size is known.
        given: The names of the tables that the user has set.
    """

    n_states: int
    emission: Any
    transitions: Any

    def __init__(self, chain: Chain) -> None:
        super().__init__()
        self.emission, self.transitions = None, chain
        self.given: set[str] = set()
        self._defaults: dict[str, Tensor] = {}  # each parameter's value when it was built
        self._record_defaults()

    def tables(self) -> dict[str, Tensor]:
        """Return a copy of all the parameters, by name, in the form that `set` accepts.

        `HMM` and `ARHMM` list the names and shapes. Gaussian `variances` are `[N, D]`, or `[N]` if
        spherical; `covariances` are `[N, D, D]`, or `[D, D]` if tied. With M mixture components,
        `weights` are `[N, M]` and the Gaussian tables gain an axis of size M after the states'.

        Returns:
            A dict of tensors, detached from the model.
        """
        return {name: table.read().detach().clone() for name, table in self._table_specs().items()}

    @kernel_threads(1)
    def set(self, **values: Any) -> Self:
        """Set parameters by name. `fit` then starts from these values.

        A probability that is set to zero stays zero during training, which restricts the topology.
        EM keeps the other transition probabilities above 1e-12.

        Args:
            **values: Arrays with the names and shapes of `tables()`. Axes of size 1 may be left
                out.

        Returns:
            The model itself.

        Raises:
            SeqmodelsError: For an unknown name, a wrong shape, or a value out of range, such as a
                row of probabilities that does not sum to 1.

        Example:
            >>> from seqmodels import HMM
            >>> left_to_right = HMM(2).set(start=[1, 0], transition_matrix=[[0.5, 0.5], [0, 1]])
            >>> left_to_right.transition_matrix.tolist()
            [[0.5, 0.5], [0.0, 1.0]]
        """
        if self.emission is None:
            self._build_for_tables({name: as_table(name, value) for name, value in values.items()})
        self._table_specs(*values)
        if self._is_untrained() and not all(map(_is_float32, values.values())):
            self.to(widest_float(self._device_marker.device))
        tables = self._table_specs()
        # A table that is stored relative to one being set must be rewritten to keep its value.
        dependent = {k: t.read().clone() for k, t in tables.items() if t.follows in values}
        for name, table in tables.items():
            if name in values or name in dependent:
                table.write(name, (dependent | values)[name])
        for name in values.keys() & self._frozen_entries.keys():
            self._hold(name, self._frozen_entries[name].mask)
        self.given |= values.keys()
        self.transitions.adapt_graph()
        return self

    def freeze(self, *names: str, frozen: bool = True, where: Any = None) -> Self:
        """Hold tables or single entries at their values, in `fit` and under gradient descent.

        Frozen values are not counted in `n_parameters`, have no standard error, and stay frozen in
        a saved model. `set` still changes them. To leave a regressor or covariate out of one state,
        set its coefficient to 0 and freeze it. The free probabilities in a row share what is left
        by the frozen ones.

        With single entries, `fit` ends by maximising the likelihood directly. With `viterbi`, a
        prior or `sticky` it cannot, so the other entries of a full covariance, an autoregression or
        a multinomial logit are estimated as if none were frozen.

        Args:
            *names: Names from `tables()`.
            frozen: False makes them trainable again.
            where: A mask of the entries to freeze or release, in the shape of the table, or of its
                first axes, as with one flag for each state. By default the whole table is meant.

        Returns:
            The model itself.

        Examples:
            >>> from seqmodels import HMM
            >>> model = HMM(1).set(means=[0]).freeze("means").fit([1.0, 3.0])
            >>> model.means.item(), round(model.variances.item(), 2)
            (0.0, 5.0)
            >>> model = HMM(2).set(means=[0, 5]).freeze("means", where=[True, False])
            >>> model.fit([1.0, -0.5, 0.4, 9.0, 11.0, 10.0] * 5).means[:, 0].round().tolist()
            [0.0, 10.0]
        """
        for name in names if where is None and not frozen else ():
            self._frozen_entries.pop(name, None)  # its shape may be out of date
        tables = self._table_specs(*names)
        for name in names:
            table, values = tables[name], tables[name].read().detach().cpu()
            mask = checked_mask(name, True if where is None else where, values.shape)
            mask = mask | mask.mT if table.rule == "covariances" else mask
            if not table.parameters[0].requires_grad:
                before = torch.ones_like(mask)
            else:
                before = torch.zeros_like(mask) if table.frozen is None else table.frozen
            mask = before | mask if frozen else before & ~mask
            self._frozen_entries.pop(name, None)
            for parameter in table.parameters:
                vars(parameter.requires_grad_(not mask.all())).pop("frozen_entries", None)
            if mask.any() and not mask.all():  # the diagonal of intensities is not a parameter
                self._hold(name, mask & (values >= 0) if table.rule == "positive" else mask)
        return self

    @torch.no_grad()
    def order_states(self, by: str | Sequence[int] | None = None) -> Self:
        """Renumber the states in place, so that fits can be compared. The likelihood is unchanged.

        Args:
            by: A parameter's name, to sort the states by its first entry in increasing order;
                "transition_matrix" sorts by its diagonal, and a mixture by its weighted average. Or
                a list that gives each new state's old number. The default is the emission's
                location parameter, such as `means` or `rates`.

        Returns:
            The model itself.

        Example:
            >>> from seqmodels import HMM
            >>> HMM(2).set(means=[4, 0]).order_states().means[:, 0].tolist()
            [0.0, 4.0]
        """
        emission, n = self.require_emission(), self.n_states
        by = self._sorted_states(by) if by is None or isinstance(by, str) else by
        order = [int(state) for state in by]
        if sorted(order) != list(range(n)):
            raise SeqmodelsError(f"expected each state from 0 to {n - 1} once, got {order}")
        emission.reorder(order)
        reorder_states(self.transitions.tables(), order)
        self._constraints.reorder(order)
        self._reorder_structure(order)
        return self

    @property
    def n_parameters(self) -> int:
        """The number of free parameters, as used by `aic` and `bic`.

        It excludes frozen entries, probabilities set to zero, and those implied by a sum to one.
        """
        self.require_emission()
        tables = self._all_table_specs().values()
        return sum(int(free.sum()) for table in tables for free in table.free_entries())

    def require_emission(self) -> Any:
        """Return the emission, or raise `SeqmodelsError` if `fit` or `set` has yet to build it."""
        if self.emission is None:
            raise SeqmodelsError("this model has no emission yet: call `fit`, or `set` its tables")
        self._constraints.restore()  # an optimiser may have moved them
        return self.emission

    @property
    def _constraints(self) -> FrozenEntries:
        return FrozenEntries(self, self._frozen_entries)

    def _hold(self, name: str, mask: Tensor) -> None:
        """Freeze the entries of a table that are in `mask`, at their present values."""
        values = self._stored_tables()[name].read().detach().cpu().clone()
        self._frozen_entries[name] = Held(mask, values)

    def _stored_tables(self) -> dict[str, Table]:
        """Return the accessors of the parameters as they are, without restoring frozen entries."""
        return self.transitions.tables() | (self.emission.tables() if self.emission else {})

    def _derived_tables(self) -> dict[str, Table]:
        """Return further named functions of the parameters, such as a regression's intercepts."""
        of_emission = self.emission.derived_tables() if self.emission else {}
        return self.transitions.derived_tables() | of_emission

    def _save_to_state_dict(self, *arguments: Any) -> None:
        self._constraints.restore()
        super()._save_to_state_dict(*arguments)

    @torch.no_grad()
    def _sorted_states(self, by: str | None) -> list[int]:
        """Return the states in increasing order of a parameter, as `order_states` describes."""
        tables = self._table_specs()
        if by is None:
            places = [id(value) for value in self.emission.location_parameters()[:1]]
            by = next((k for k, t in tables.items() if id(t.parameters[0]) in places), "")
        check_choice("by", by, tuple(k for k, t in tables.items() if t.axes[:1] == ("state",)))
        values = tables[by].read()
        if tables[by].axes[1:2] == ("next",) and values.ndim == 2:
            values = values.diagonal()
        if "component" in tables[by].axes and by != "weights":
            values = torch.einsum("um,um...->u...", self.weights, values)
        return values.reshape(self.n_states, -1)[:, 0].argsort(stable=True).tolist()

    def _table_specs(self, *needed: str) -> dict[str, Table]:
        """Return, by name, the accessors that read and write transition and emission parameters.

        Raises `SeqmodelsError` if a name in `needed` is not among them.
        """
        self._constraints.restore()
        tables = self._stored_tables()
        for name in self._frozen_entries.keys() & tables.keys():
            tables[name] = tables[name]._replace(frozen=self._frozen_entries[name].mask)
        for name in needed:
            if name not in tables:
                more = "; give n_features for the emission's" if self.emission is None else ""
                more = f"; we call it `{HMMLEARN_NAMES[name]}`" if name in HMMLEARN_NAMES else more
                raise SeqmodelsError(f'expected one of {", ".join(tables)}, got "{name}"{more}')
        return tables

    def _all_table_specs(self) -> dict[str, Table]:
        """Return accessors for all parameters, with raw ones for an emission that names none."""
        tables = self._table_specs()
        if self.emission is not None and not self.emission.tables():
            for name, value in self.emission.named_parameters():
                tables[name] = Table.plain(value, *["entry"] * value.ndim)
        return tables

    def __getattr__(self, name: str) -> Any:
        modules = self.__dict__.get("_modules", {})
        if name in modules:
            return modules[name]
        if "transitions" in modules and not name.startswith("_"):
            if name in (tables := self._table_specs()):
                with nullcontext() if is_tracing() else kernel_threads(1):
                    return tables[name].read().detach().clone()
            if name.endswith("intercepts") and name in (tables := self._derived_tables()):
                return tables[name].read().detach().clone()
            if name == "start" and not self.transitions.n_covariates:  # a stationary start
                return self.transitions.start_probs().detach()
            if name in HMMLEARN_NAMES:
                raise AttributeError(_hmmlearn_hint(name))
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        is_new = "_defaults" in self.__dict__ and name not in self.__dict__ and name[0] != "_"
        if is_new and name in HMMLEARN_NAMES:
            raise SeqmodelsError(_hmmlearn_hint(name))
        if is_new and not isinstance(value, nn.Module) and name in self._table_names():
            self.set(**{name: value})
        else:
            super().__setattr__(name, value)

    def __repr__(self) -> str:
        return f"{self._constructor_call()}  # {self._status()}"

    def _repr_html_(self) -> str:
        return as_html(self._constructor_call(), self._status(), self._table_specs())

    def _constructor_call(self) -> str:
        """Return the constructor call with its non-default arguments, such as "HMM(n_states=2)"."""
        defaults = inspect.signature(type(self)).parameters
        changed = [f"{k}={v!r}" for k, v in self.settings().items() if v != defaults[k].default]
        return f"{type(self).__name__}({', '.join(changed)})"

    def _status(self) -> str:
        """Return "not fitted", or the number of parameters and the outcome of the last fit."""
        if self.emission is None or (self.report is None and self._is_untrained()):
            return "not fitted"
        return f"{self.n_parameters} parameters" + (f", {self.report}" if self.report else "")

    def _build(self, width: int) -> None:
        """Create and install the emission for frames of `width` features or symbols."""
        raise NotImplementedError

    def _reorder_structure(self, order: list[int]) -> None:
        raise NotImplementedError

    def _new_emission(self, width: int) -> Emission:
        raise NotImplementedError

    def _table_names(self) -> Any:
        """Return the parameter names, such as "means", whose assignment is passed to `set`.

        They are those that this model has or will have, and those of common emissions, so that
        assigning to a parameter that the model lacks raises an error.
        """
        common = "start", "durations", "tail", "end", "means", "variances", "covariances"
        present = (self.emission or self._new_emission(1)).tables()
        others = "intercepts", "gains", "weights", "rates", "probabilities", "transition_effects"
        return {*common, "coefficients", *others, *present, *self.transitions.tables()}

    def _build_for_tables(self, values: dict[str, Tensor]) -> None:
        """Build the emission, inferring its number of features or symbols from parameter `values`.

        That number is the size of an array's last axis, or 1 if the axis was left out.
        """
        widths = []
        for name, table in self._new_emission(1).tables().items():
            axes = [axis for axis in table.axes if axis not in ("state", "component")]
            if name in values and axes and set(axes) <= {"feature", "symbol"}:
                has_axis = values[name].ndim > len(table.axes) - len(axes)
                widths.append(values[name].shape[-1] if has_axis else 1)
        if widths:
            self._build(max(widths))

    def _load_from_state_dict(self, state: dict, prefix: str, *arguments: Any) -> None:
        """Load a state dict, first building the emission to the stored size if it does not exist
        yet.
        """
        if self.emission is None:
            example = self._new_emission(1)
            for name, value in example.named_parameters():
                saved = state.get(f"{prefix}emission.{name}")
                if saved is not None and any(value is v for v in example.location_parameters()):
                    self._build(saved.shape[-1])
                    self.to(saved.dtype)
                    break
        super()._load_from_state_dict(state, prefix, *arguments)

    def _record_defaults(self) -> None:
        """Record each newly built parameter's value, so that later changes can be detected."""
        for name, parameter in self.named_parameters():
            if name not in self._defaults:
                self._defaults[name] = parameter.detach().cpu().clone()

    def _has_changed(self, name: str, parameter: Tensor) -> bool:
        """Return whether a parameter's value differs from the one that it was built with."""
        built = self._defaults.get(name)
        return built is None or not torch.equal(parameter, built.to(parameter))

    def _set_parameters(self) -> list[Tensor]:
        """Return the parameters behind the tables that the user has set."""
        tables = self._table_specs() if self.given else {}
        return [value for name in self.given & tables.keys() for value in tables[name].parameters]

    def _given_parameters(self) -> list[Tensor]:
        """Return the set, frozen or trained parameters, which `fit` must not initialise."""
        given = set(map(id, self._set_parameters()))
        return [
            value
            for name, value in self.named_parameters()
            if id(value) in given or not value.requires_grad or self._has_changed(name, value)
        ]

    def _is_untrained(self) -> bool:
        """Return whether the user has set no parameter, and training has changed none."""
        changed = (v.requires_grad and self._has_changed(k, v) for k, v in self.named_parameters())
        return not self.given and not any(changed)

    @torch.no_grad()
    def _prior_statistics(self, prior: dict[str, Any], frames: float) -> Statistics:
        """Return a prior's pseudo-counts for MAP estimation.

        They are the expected sufficient statistics of `frames` frames per state, drawn from a copy
        of the model with the named parameter values in `prior`.
        """
        if not prior:
            return {}
        prior_model, n, statistics = deepcopy(self).set(**prior), self.transitions.n_states, {}
        counts = torch.zeros_like(self.transitions(), dtype=torch.float64)
        offsets = {"start": 0, "transition_matrix": n, "durations": (n + 1) * n}
        for name in prior.keys() & self.transitions.tables().keys():
            if name not in offsets:
                raise SeqmodelsError(
                    f"expected a prior on {', '.join(offsets)} or the emission, got {name}"
                )
            table = getattr(prior_model, name).flatten()
            counts[offsets[name] :][: len(table)] = table
        if prior.keys() - offsets.keys():
            statistics = self.emission.prior_statistics(prior_model.emission)
        return {name: frames * v for name, v in (statistics | {"transitions": counts}).items()}


def _hmmlearn_hint(name: str) -> str:
    return f"`{name}` is hmmlearn's name; ours is `{HMMLEARN_NAMES[name]}`"


def _is_float32(value: Any) -> bool:
    return str(getattr(value, "dtype", "")).endswith("float32")
