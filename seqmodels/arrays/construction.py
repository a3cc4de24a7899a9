"""Construction of an HMM's emission and chain, whose sizes may only be known from the data."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import groupby
from numbers import Real
from typing import Any, Self

import numpy as np
import torch

from seqmodels.arrays.chains.factory import new_chain
from seqmodels.arrays.chains.options import ChainOptions
from seqmodels.arrays.input.chain_inputs import START, learn_start_names
from seqmodels.arrays.input.labels import Names, names_in, placeholders, symbol_rows, table_columns
from seqmodels.arrays.input.sequences import Order, Sequences, as_sequences
from seqmodels.arrays.input.side_data import learn_names, named_columns
from seqmodels.arrays.parameters import NamedParameters
from seqmodels.base.devices import widest_float
from seqmodels.base.errors import SeqmodelsError, check_choice
from seqmodels.emissions.base import Emission
from seqmodels.emissions.families.registry import FAMILIES, build_family, with_regressors
from seqmodels.emissions.per_feature import PerFeature
from seqmodels.ops.rows import are_counts

MAX_WIDTH = 10**7  # features or symbols


class LazyConstruction(NamedParameters):
    """The base class of `HMM` that builds its emission and its Markov chain.

    The emission is built as soon as the number of features or symbols is known: from the
    constructor's arguments, from parameter values given to `set`, or from the first data.
    Subclasses choose the parts by overriding `_new_emission` and `_chain_options`.
    """

    family: str | dict[str, str] | None  # None for a custom emission
    n_features: int | None
    n_symbols: int | Mapping[str, int] | None
    n_covariates: int | None
    max_duration: int | None
    stationary: bool
    ends: bool
    n_start_covariates: int | None
    duration_family: str | None
    allowed: list[list[int]] | None
    continuous_time: bool
    exact_states: list[int] | None
    n_groups: int
    n_regressors: int
    sharing: str
    seed: int

    def prepare(self, x: Any, lengths: Any = None) -> Self:
        """Build the model for the data's features or symbols, names and precision, without fitting
        it.

        `SequenceClassifier` calls this so that the models of all classes share one alphabet.

        Args:
            x: One sequence or several, in any form that `HMM` lists.
            lengths: The length `[B]` of each sequence, if `x` is padded or concatenated.

        Returns:
            The model itself.
        """
        self._prepare(x, lengths, None, {})
        return self

    def _reorder_structure(self, order: list[int]) -> None:
        """Make `allowed` and `exact_states` follow the states to their new numbers."""
        if self.allowed or self.exact_states:
            self.allowed, self.exact_states = self._reordered_structure(order)
            self.transitions.options = self._chain_options()
            built = self._defaults["transitions.logits"]
            self._defaults["transitions.logits"] = built[..., order, :][..., order]

    def _reordered_structure(self, order: list[int]) -> tuple[Any, Any]:
        """Return `allowed` and `exact_states` as they would be with the states in a new order."""
        allowed = self.allowed and np.array(self.allowed)[np.ix_(order, order)].tolist()
        return allowed, self.exact_states and sorted(map(order.index, self.exact_states))

    @property
    def _frame_order(self) -> Order:
        """How rows with a time index become frames. In continuous time no period is absent."""
        return "time" if self.continuous_time else self.time_step or "regular"

    def _prepare(
        self, x: Any, lengths: Any, labels: Any, inputs: dict[str, Any], times: Any = None
    ) -> None:
        """Record the data's column names and symbols, and build whatever depends on its shape.

        `inputs` has the keys "regressors", "covariates" and "start_covariates". Its values,
        `labels` and `times` may be names of columns of `x`, which are then not features.
        """
        skip = named_columns(labels, times, *inputs.values())
        if isinstance(times, str) and self.continuous_time:
            self.names["times"] = Names((times,))
        is_new = self.emission is None or self._is_untrained()
        if self.family == "categorical":
            self._adapt_to_columns(x, skip, is_new)
        example = self.emission or self._new_emission(1)
        x = symbol_rows(x) if example.takes_symbols else x
        categories = self._learn_names(x, skip, example)
        unnamed = {k: v for k, v in inputs.items() if v is not None and k not in self.names}
        may_be_labels = bool(self.family and self.report is None and example.labelled_columns(1))
        self._needs_dtype = False
        if not (is_new or unnamed or may_be_labels):
            return
        data = as_sequences(
            x, lengths, missing=True, symbols=example.takes_symbols, names=self._feature_names(),
            skip=skip, order=self._frame_order,
        )  # fmt: skip
        if may_be_labels:
            self._learn_numeric_labels(data, categories)
        for what, values in unnamed.items():
            if what == START:
                names, width = learn_start_names(x, lengths, data, values)
            else:
                names, width = learn_names(x, lengths, data, values, what)
            if what == "regressors" and is_new and self._can_rebuild() and not example.n_regressors:
                self._discard_emission()
            self._add_inputs(what, width)
            self.names[what] = names
        if self.emission is None and self.n_features and self.family == "gaussian":
            self._build(self.n_features)
        if is_new:
            self._adapt_to(data, example)

    def _feature_names(self) -> Names:
        """Return the DataFrame columns from which the features are read, and their labels."""
        names = self.names.get("x", Names())
        table = self.names.get("table")
        return names if table is None else replace(names, columns=table.columns)

    def _can_rebuild(self) -> bool:
        """Return whether the emission exists, is not the user's own, and has nothing frozen."""
        is_built = self.family is not None and self.emission is not None
        is_free = is_built and all(value.requires_grad for value in self.emission.parameters())
        return is_free and not self._frozen_entries

    def _discard_emission(self) -> None:
        self.emission = None
        self._defaults = {k: v for k, v in self._defaults.items() if not k.startswith("emission.")}

    def _adapt_to_columns(self, x: Any, skip: Sequence[str], is_new: bool) -> None:
        """Give a new categorical model one feature for each column, if a DataFrame has several."""
        known, columns = self.names.get("x", Names()), table_columns(x, skip)
        if known.columns or len(columns) < 2:
            return
        if not (is_new and (self.emission is None or self._can_rebuild())):
            self._check_one_column(x, skip)
        self._discard_emission()
        self.family, self.n_features = dict.fromkeys(columns, "categorical"), len(columns)
        self.n_symbols = dict.fromkeys(columns, self.n_symbols) if self.n_symbols else None  # type: ignore[arg-type]
        alphabets = (
            dict.fromkeys(range(len(columns)), known.alphabets[0]) if known.alphabets else {}
        )
        self.names["x"] = Names(columns, alphabets)

    def _check_one_column(self, x: Any, skip: Sequence[str]) -> None:
        """Raise if a model of one symbol a frame is given a DataFrame of several columns."""
        if len(columns := table_columns(x, skip)) > 1:
            raise SeqmodelsError(
                f"expected one column of symbols, got {len(columns)} ({', '.join(columns):.80}); "
                "select one, or if each row is a sequence, pass to_numpy()"
            )

    def _learn_names(self, x: Any, skip: Sequence[str], example: Emission) -> dict[int, tuple]:
        """Record the column names and string labels of `x`, unless they are already known.

        Returns the categories of each pandas categorical of numbers, by column index.
        """
        known = self.names.get("x", Names())
        if known.columns and known.columns == placeholders(len(known.columns)):
            given = table_columns(x, skip)
            if len(given) == len(known.columns) and not set(given) & set(known.columns):
                self.names.setdefault("table", Names(given))
        found = names_in(x, self._feature_names().columns, skip)
        labelled = example.labelled_columns(max(found.alphabets, default=0) + 1)
        alphabets = {d: v for d, v in found.string_alphabets.items() if d in labelled}
        self.names["x"] = Names(known.columns or found.columns, alphabets | known.alphabets)
        return found.numeric_alphabets

    def _learn_numeric_labels(self, data: Sequences, categories: dict[int, tuple]) -> None:
        """Record the numbers that are labels rather than codes, such as ratings from 1 to 5.

        They are a column's `categories`, or else its distinct whole numbers. If the number of
        symbols is already fixed, there must be as many, and they must not be valid as codes.
        """
        names, width = self.names["x"], data.frames.shape[1]
        families = self.family if isinstance(self.family, dict) else {}
        sizes: Any = self.n_symbols
        kinds = [(v, (sizes or {}).get(k)) for k, v in families.items()]
        alphabets = dict(names.alphabets)
        for d, (name, size) in enumerate((kinds or [(str(self.family), sizes)] * width)[:width]):
            family, labels = FAMILIES[name], categories.get(d, ())
            if d in alphabets or not family.takes_labels:
                continue
            if family.takes_symbols and not labels:
                if size and are_counts(data.frames[:, d], size - 1):
                    continue
                values = np.unique(data.frames[:, d].numpy(force=True))
                values = values[~np.isnan(values)]
                if (values == values.round()).all() and (values != np.arange(len(values))).any():
                    labels = tuple(map(int, values))
            size = size if family.takes_symbols else 2
            if labels and (not size or (len(labels) == size and set(labels) != set(range(size)))):
                alphabets[d] = labels
        self.names["x"] = replace(names, alphabets=alphabets)

    def _add_inputs(self, what: str, width: int) -> None:
        """Extend the model to take `width` regressors, covariates or start covariates (`what`), if
        the constructor did not declare any. Existing parameters are kept.
        """
        if what == "regressors" and not self.n_regressors and self.family:
            self.n_regressors = width
            if self.emission is not None:
                self.emission = with_regressors(self.emission, width, self.sharing)
                self._record_defaults()
        if what in ("covariates", START) and not getattr(self, f"n_{what}"):
            old, added = self.transitions, dict[str, Any]({f"n_{what}": width})
            self.transitions = new_chain(self._chain_options()._replace(**added)).to(old.logits)
            setattr(self, f"n_{what}", width)
            for name, parameter in old.named_parameters():
                setattr(self.transitions, name, parameter)
            self._record_defaults()

    def _adapt_to(self, data: Sequences, example: Emission) -> None:
        """Size the emission for the first data seen, and adopt that data's precision and device.

        `example` is an emission with the model's distribution, of any size.
        """
        frames, alphabets = data.frames.detach(), self.names["x"].alphabets

        def n_symbols(d: int) -> int:
            if d in self.names["x"].numeric_alphabets:
                return len(alphabets[d])
            return max(1, int(frames[:, d].nan_to_num().max()) + 1, len(alphabets.get(d, ())))

        if self.emission is None and isinstance(self.family, dict):
            as_sequences(data, n_features=self.n_features, missing=True)
            unsized = self._unsized_columns()
            found = {name: n_symbols(d) for d, name in enumerate(self.family) if name in unsized}
            self.n_symbols = dict(self.n_symbols or {}) | found  # type: ignore[arg-type]
        if self.emission is None:
            width = example.n_required_features or frames.shape[1]
            self._build(n_symbols(0) if example.takes_symbols else width)
        if frames.dtype == torch.float64 and self.transitions.logits.dtype != torch.float64:
            self.to(widest_float(self._device_marker.device))
        if not frames.is_cpu:
            self.to(frames.device)

    def _set_custom_emission(self, emission: Emission) -> None:
        """Install a user-defined emission, which must have one output distribution per state."""
        if (got := emission.n_columns) != self.n_states:
            raise SeqmodelsError(f"expected an emission of {self.n_states} columns, got {got}")
        if any(value.dtype == torch.float64 for value in emission.parameters()):
            self.double()
        self.emission = emission
        self._record_defaults()

    def _build_if_sized(self, symbols: Any) -> None:
        """Record the labels in `symbols`, and build the emission if the constructor's arguments
        determine its size.
        """
        sizes: Any = self.n_symbols
        if isinstance(self.family, dict):
            columns, symbols, sizes = tuple(self.family), symbols or {}, sizes or {}
            if not (isinstance(symbols, Mapping) and isinstance(sizes, Mapping)):
                raise SeqmodelsError("expected symbols and n_symbols as dicts, like the emission")
            for name in (*symbols, *sizes):
                check_choice("the column", name, columns)
            alphabets = {columns.index(name): _alphabet(v) for name, v in symbols.items()}
            self.names["x"], self.n_features = Names(columns, alphabets), len(columns)
            counted = {k: len(symbols[k]) for k in self._unsized_columns() if k in symbols}
            self.n_symbols = {**sizes, **counted} or None
            width = 0 if self._unsized_columns() else len(columns)
        else:
            family = FAMILIES[str(self.family)]
            if symbols is not None:
                if not family.takes_labels:
                    raise SeqmodelsError(f"a {self.family} emission has no symbols")
                self.names["x"] = Names((), {0: _alphabet(symbols)})
            width = (sizes or len(symbols or ())) if family.takes_symbols else self.n_features or 0
            width = family.n_required_features or width
        if width:
            self._build(width)

    def _unsized_columns(self) -> list[str]:
        """Return the names of the categorical features whose number of symbols is unknown."""
        families: Any = self.family
        known: Any = self.n_symbols or {}
        return [k for k, v in families.items() if FAMILIES[v].takes_symbols and k not in known]

    def _build(self, width: int) -> None:
        sizes = self.n_symbols.values() if isinstance(self.n_symbols, Mapping) else ()
        if (size := max([width, *sizes])) > MAX_WIDTH:
            raise SeqmodelsError(f"expected up to {MAX_WIDTH:,} symbols or features, got {size:,}")
        if isinstance(self.family, dict) and (unsized := self._unsized_columns()):
            raise SeqmodelsError(f"expected n_symbols for the columns {unsized}, or data to fit")
        emission = self._new_emission(width)
        if not isinstance(self.family, dict):
            self.n_features = 1 if emission.takes_symbols else width
            self.n_symbols = width if emission.takes_symbols else None
        generator = torch.Generator().manual_seed(self.seed)
        for location in emission.location_parameters():  # break the symmetry of the states
            location.data += torch.randn(location.shape, generator=generator)
        self.emission = emission.to(self.transitions.logits)
        self._record_defaults()

    def _new_emission(self, width: int) -> Emission:
        """Return an emission of the chosen distribution, for `width` features or symbols."""
        names = "n_components", "covariance", "variance_floor", "smoothing"
        settings = {name: getattr(self, name) for name in names}
        if not isinstance(self.family, dict):
            emission = build_family(str(self.family), self.n_states, width, settings)
            return with_regressors(emission, self.n_regressors, self.sharing)
        sizes: Any = self.n_symbols or {}
        parts = [
            build_family(name, self.n_states, sizes.get(columns[0], len(columns)), settings)
            for name, columns in _columns_by_part(self.family)
        ]
        emission = PerFeature(parts, list(self.family))
        return with_regressors(emission, self.n_regressors, self.sharing)

    def _chain_options(self) -> ChainOptions:
        """Return the structure of the model's Markov chain."""
        return ChainOptions(
            self.n_states, self.max_duration, self.stationary, self.ends,
            n_covariates=self.n_covariates or 0, n_start_covariates=self.n_start_covariates or 0,
            duration_family=self.duration_family, allowed=self.allowed, n_groups=self.n_groups,
            continuous_time=self.continuous_time, exact_states=tuple(self.exact_states or ()),
        )  # fmt: skip


def _columns_by_part(families: dict[str, str]) -> list[tuple[str, list[str]]]:
    """Return each emission's family and columns, given a dict from column to family.

    Adjacent multinomial columns are the outcomes of one multinomial, and adjacent binomial columns
    are pairs of successes and failures.
    """
    parts = []
    for name, run in groupby(families, families.__getitem__):
        columns, family = list(run), FAMILIES[name]
        width = (family.n_required_features or max(2, len(columns))) if family.has_totals else 1
        if len(columns) % width:
            raise SeqmodelsError(
                f'a {name} needs several columns, so it cannot model "{columns[-1]}" alone; list '
                "the counts of all its outcomes one after another"
            )
        parts += [(name, columns[i : i + width]) for i in range(0, len(columns), width)]
    return parts


def _alphabet(symbols: Any) -> tuple[Any, ...]:
    """Return `symbols` as a tuple, after checking that they are distinct strings or numbers."""
    labels = tuple(label.item() if isinstance(label, np.generic) else label for label in symbols)
    is_uniform = any(all(isinstance(label, kind) for label in labels) for kind in (str, Real))
    if not (labels and is_uniform) or len(set(labels)) < len(labels):
        raise SeqmodelsError(
            f"expected symbols as distinct strings, or distinct numbers, got {symbols!r:.80}"
        )
    return labels
