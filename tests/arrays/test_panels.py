"""Start covariates, continuous time, dwell-time families and groups, against enumeration."""

import itertools

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.linalg import expm, null_space
from scipy.special import softmax
from scipy.stats import kstest, nbinom, norm, poisson

from seqmodels import ARHMM, HMM, MarkovChain, SeqmodelsError
from seqmodels.ops.backends import use_backend

RNG = np.random.default_rng(0)
X, Z, TIMES = np.array([0.1, np.nan, 2.2, 0.9]), RNG.normal(size=4), np.array([1, 1.4, 3, 3.2])
Z0, MEANS, WEIGHTS = 0.7, np.array([0, 1, 2.5]), np.array([0.3, 0.7])
OFF = 1 - np.eye(3)
# Each table has a first axis for two groups.
TABLES = {
    "start": RNG.dirichlet([3] * 3, 2),
    "start_effects": RNG.normal(size=(2, 3)),
    "transition_matrix": RNG.dirichlet([3] * 3, (2, 3)),
    "transition_effects": RNG.normal(size=(2, 3, 3)),
    "intensities": RNG.uniform(0.1, 0.6, (2, 3, 3)) * OFF,
    "intensity_effects": RNG.normal(size=(2, 3, 3)) * OFF / 2,
    "dwell_means": RNG.uniform(0.5, 3, (2, 3)),
    "dwell_shapes": RNG.uniform(1, 4, (2, 3)),
}
END = np.array([0.02, 0.1, 0.05])
KINDS = [
    "start",
    "time covariates start",
    "time stationary",
    "poisson covariates",
    "negative_binomial stationary",
    "groups ends",
    "groups negative_binomial start",
    "groups time covariates stationary",
]
ILLNESS = np.array([[0, 1, 1], [1, 0, 1], [0, 0, 0]], bool)
RATES = np.array([[-0.4, 0.3, 0.1], [0.2, -0.7, 0.5], [0, 0, 0]])


def tables_of(kind):
    tables = dict(TABLES)
    if "poisson" in kind or "binomial" in kind:
        leaving = tables["transition_matrix"] * OFF
        tables["transition_matrix"] = leaving / leaving.sum(2, keepdims=True)
    return tables


def model_of(kind):
    words = kind.split()
    model = HMM(
        3, stationary="stationary" in words, ends="ends" in words, continuous_time="time" in words,
        n_covariates=1 if "covariates" in words else None, n_groups=1 + ("groups" in words),
        n_start_covariates=1 if "start" in words else None,
        durations=next((v for v in words if v in ("poisson", "negative_binomial")), None),
    ).set(means=MEANS, variances=[0.5] * 3)  # fmt: skip
    tables = {k: v if "groups" in words else v[0] for k, v in tables_of(kind).items()}
    tables |= {"group_weights": WEIGHTS, "end": END}
    return model.set(**{k: v for k, v in tables.items() if k in model.tables()})


def inputs_of(kind, z=Z, times=TIMES, z0=Z0):
    inputs = {"covariates": ("covariates", z), "time": ("times", times)}
    inputs["start"] = "start_covariates", z0
    return dict(inputs[word] for word in kind.split() if word in inputs)


def path_probability(kind, path, group):
    t, words = {k: v[group] for k, v in tables_of(kind).items()}, kind.split()
    z = Z * ("covariates" in words)
    start = softmax(np.log(t["start"]) + t["start_effects"] * Z0 * ("start" in words))
    if "time" in words:
        rates = t["intensities"] * np.exp(t["intensity_effects"] * z[:, None, None])
        rates = rates - np.eye(3) * rates.sum(2, keepdims=True)
        if "stationary" in words:
            start = null_space(rates[0].T)[:, 0] / null_space(rates[0].T).sum()
        steps = zip(rates, np.diff(TIMES), path, path[1:], strict=False)
        return start[path[0]] * np.prod([expm(q * dt)[i, j] for q, dt, i, j in steps])
    moves = t["transition_matrix"] * np.exp(t["transition_effects"] * z[:, None, None])
    moves /= moves.sum(2, keepdims=True)
    if "poisson" not in words and "negative_binomial" not in words:
        return start[path[0]] * moves[range(1, len(path)), path[:-1], path[1:]].prod()
    means, shapes, counts = t["dwell_means"][:, None], t["dwell_shapes"][:, None], np.arange(200)
    masses = poisson.pmf(counts, means)
    if "negative_binomial" in words:
        masses = nbinom.pmf(counts, shapes, shapes / (shapes + means))
    firsts = start[:, None] * masses
    if "stationary" in words:
        survival = masses[:, ::-1].cumsum(1)[:, ::-1]
        firsts = np.linalg.matrix_power(moves[0], 999)[0][:, None] * survival
        firsts /= firsts.sum()
    total, frame = 1, 0
    for state, visit in itertools.groupby(path):
        n, lengths = len(list(visit)), firsts[state]
        if frame:
            lengths = moves[frame, path[frame - 1], state] * masses[state]
        frame += n
        total *= lengths[n - 1] if frame < len(path) else lengths[n - 1 :].sum()
    return total


def all_paths(kind, n_frames=4, ended=True):
    """Return every path, and its joint probability with the frames in each group."""
    paths = np.array(list(itertools.product(range(3), repeat=n_frames)))
    shared = np.nan_to_num(norm.pdf(X[:n_frames], MEANS[paths], 0.5**0.5), nan=1).prod(1)
    if "ends" in kind:
        shared *= (1 - END[paths[:, :-1]]).prod(1) * END[paths[:, -1]] ** ended
    weights = enumerate(WEIGHTS if "groups" in kind else [1])
    return paths, shared * [[w * path_probability(kind, p, g) for p in paths] for g, w in weights]


@pytest.mark.parametrize("kind", KINDS)
def test_inference_matches_enumeration(kind):
    (paths, by_group), model, given = all_paths(kind), model_of(kind), inputs_of(kind)
    joint, rtol = by_group.sum(0), 1e-4 if "binomial stationary" in kind else 1e-6  # of the tail
    posteriors = np.einsum("p,ptn->tn", joint / joint.sum(), np.eye(3)[paths])
    for backend in "cpu", "tensor":
        with use_backend(backend):
            assert float(model.log_prob(X, **given)) == pytest.approx(np.log(joint.sum()), rtol)
            np.testing.assert_allclose(model.posteriors(X, **given), posteriors, rtol)
            groups = model.group_posteriors(X, **given)
            np.testing.assert_allclose(groups, by_group.sum(1) / joint.sum(), rtol)
            if not model.duration_family:
                assert (
                    model.viterbi(X, **given).tolist() == paths[by_group.max(0).argmax()].tolist()
                )
    shares = model.sample_paths(X, 3000, **given).double().mean(0)
    np.testing.assert_allclose(shares, posteriors @ [0, 1, 2], atol=0.05)


@pytest.mark.parametrize("kind", KINDS)
def test_filters_and_forecasts_match_enumeration(kind):
    model, (paths, joint) = model_of(kind), all_paths(kind, 2, ended=False)
    expected = joint.sum(0) @ np.eye(3)[paths[:, -1]] / joint.sum()  # the second frame is missing
    filtered, online = model.filter(X, **inputs_of(kind)), model.online()
    np.testing.assert_allclose(filtered[1], expected, 1e-4)
    ahead = model.forecast(X[:1], 1, **inputs_of(kind, Z[:2], TIMES[:2]))
    np.testing.assert_allclose(ahead.states[0], expected, 1e-4)
    torch.testing.assert_close(ahead.frames[0], model.fitted(X, **inputs_of(kind))[1])
    for t, found in enumerate(filtered):
        torch.testing.assert_close(online.update(X[t], **inputs_of(kind, Z[t], TIMES[t])), found)


@pytest.mark.parametrize("kind", KINDS)
def test_reordering_saving_and_batching_keep_the_likelihood(kind, tmp_path):
    model, given = model_of(kind), inputs_of(kind)
    before = float(model.log_prob(X, **given))
    model.order_states([2, 0, 1]).save(tmp_path / "model.pt")
    loaded = HMM.load(tmp_path / "model.pt")
    ragged = inputs_of(kind, [Z[:2], Z], [TIMES[:2], TIMES], [0, Z0])
    assert float(loaded.log_prob([X[:2], X], **ragged)[1]) == pytest.approx(before)
    assert float(loaded.float().log_prob(X, **given)) == pytest.approx(before, 1e-5)
    assert "means" in loaded._repr_html_()


@pytest.mark.parametrize("kind", KINDS)
def test_gradients_reach_the_parameters_and_the_inputs(kind):
    model = model_of(kind)
    stored = {f"transitions.{k}": v.detach() for k, v in model.transitions.named_parameters()}

    def log_prob(z, times, z0, *changes):
        values = {k: v + d for (k, v), d in zip(stored.items(), changes, strict=True)}
        given = inputs_of(kind, z, times, z0)
        return torch.func.functional_call(model, values, (torch.tensor(X),), given)

    inputs = [
        *map(torch.tensor, (Z, TIMES, np.array([Z0]))),
        *map(torch.zeros_like, stored.values()),
    ]
    assert torch.autograd.gradcheck(log_prob, [v.requires_grad_() for v in inputs], fast_mode=True)


def drawn(kind, n_sequences, n_frames):
    source, rng = model_of(kind), np.random.default_rng(1)
    source.set(variances=[0.02] * 3)
    z, z0 = rng.normal(size=(n_sequences, n_frames)), rng.normal(size=n_sequences)
    times = rng.uniform(0.2, 1, z.shape).cumsum(1)
    rows = zip(z, times, z0, strict=True)
    x = [source.sample(n_frames, **inputs_of(kind, *own)).frames for own in rows]
    z, times = ([row[: len(one)] for row, one in zip(v, x, strict=True)] for v in (z, times))
    return source, {"x": x, **inputs_of(kind, z, times, z0)}


@pytest.mark.parametrize("kind", KINDS)
def test_em_never_lowers_the_likelihood(kind):
    model, data = drawn(kind, 8, 12)
    history = model.fit(**data, tol=0, max_iter=6).report.history
    assert np.diff(history).min() > -1e-3 and history[-1] > history[0] + 1


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS[:5])
def test_a_new_model_recovers_the_parameters_of_its_samples(kind):
    source, data = drawn(kind, 150, 16)
    model = HMM(**source.settings()).fit(**data, tol=1e-8, n_starts=2)
    errors = model.standard_errors(**data)
    for name, truth in source.tables().items():
        scaled = ((getattr(model, name) - truth) / errors[name]).nan_to_num()
        assert 0 < scaled.abs().max() < 4 or truth.unique().tolist() == [0, 1], name
    model.log_prob(**data).sum().backward()
    assert max(float(v.grad.abs().max()) for v in model.transitions.parameters()) < 0.05


def test_groups_are_recovered_and_numbered_by_size():
    matrices = [[[0.9, 0.1], [0.2, 0.8]], [[0.3, 0.7], [0.6, 0.4]]]
    source = HMM(2, n_groups=2).set(
        group_weights=[0.7, 0.3], transition_matrix=matrices, means=[0, 4], variances=[1, 1]
    )
    panel = {f"s{i}": source.sample(30).frames for i in range(80)}
    model = HMM(2, n_groups=2, output="pandas").fit(panel, n_starts=3)
    np.testing.assert_allclose(model.transition_matrix, matrices, atol=0.08)
    groups = model.group_posteriors(panel)
    assert list(groups.index) == list(panel) and model.n_parameters == 11
    np.testing.assert_allclose(groups.mean(), model.group_weights, atol=1e-3)
    assert "transition_matrix[group 1, 0, to 1]" in str(model.summary(panel))
    np.testing.assert_allclose(
        model.dwell_times(), 1 / (1 - model.transition_matrix.diagonal(0, 1, 2))
    )


def test_long_visits_lengthen_the_explicit_durations():
    source = HMM(2, durations="poisson").set(dwell_means=[70, 3], means=[0, 4], variances=[1, 1])
    np.testing.assert_allclose(source.dwell_times(), [71, 4], 1e-4)
    model = HMM(2, durations="poisson").fit(source.sample(1500).frames, n_starts=2)
    np.testing.assert_allclose(model.dwell_means, [70, 3], 0.1, 1)


def test_max_duration_is_where_the_probability_of_leaving_stops_changing():
    model = HMM(2, durations="poisson", max_duration=3).set(dwell_means=[2, 2], means=[0, 0])
    x, hazard = [np.nan] * 6, poisson.pmf(2, 2) / poisson.sf(1, 2)
    expected = 0.5 * poisson.sf(1, 2) * (1 - hazard) ** 3
    assert model.log_prob(x, labels=[0] * 6).exp() == pytest.approx(expected)


def illness(**options):
    model = MarkovChain(3, continuous_time=True, allowed=ILLNESS, exact_states=[2], **options)
    return model.set(intensities=RATES)


def test_a_chain_is_conditional_on_its_first_state_and_death_is_a_density():
    expected = np.log(expm(RATES * 2)[1, 0] * (expm(RATES * 1.5) @ RATES)[0, 2])
    cases = {
        (1, 0, 2): [0, 2, 3.5],
        (1, np.nan, 0, np.nan, 2, 2): [0, 1, 2, 3, 3.5, 9],
        (np.nan, 1, 0, 0, 2): [-5, 0, 2, 2, 3.5],
    }
    for states, times in cases.items():
        online = illness().online()
        for state, time in zip(states, times, strict=True):
            online.update(state, times=time)
        assert float(illness().log_prob(list(states), times=times)) == pytest.approx(expected)
        assert online.log_prob == pytest.approx(expected)
    assert illness().n_parameters == 4
    ahead = illness().forecast([0, 1], 2, times=[0, 1, 3, 6]).states
    np.testing.assert_allclose(ahead, [expm(RATES * t)[1] for t in (2, 5)])
    np.testing.assert_allclose(illness().transition_matrices(intervals=2), expm(RATES * 2))
    renumbered = illness().order_states([2, 0, 1])
    assert renumbered.exact_states == [0] and renumbered.allowed[0] == [0, 0, 0]
    assert float(renumbered.log_prob([1, 0, 2], times=[0, 2, 3.5])) == pytest.approx(expected)


def test_a_sample_has_the_exact_time_of_death():
    model = illness().set(start=[1, 0, 0])
    draws = [model.sample(3, times=[1, 6, 7]) for _ in range(150)]
    deaths = [one.times[1] - 1 for one in draws if one.states[1] == 2]
    levels = [expm(RATES * t)[0, 2] / expm(RATES * 5)[0, 2] for t in deaths]
    assert kstest(levels, "uniform").pvalue > 0.01
    assert all(one.times.tolist() == [1, 6, 7] for one in draws if one.states[2] < 2)
    assert model.sample(1, after=[0, 2], times=[0, 1, 9]).times.tolist() == [9]
    model.output, dates = "pandas", pd.to_datetime(["2020-01-01", "2021-01-01"])
    states = model.sample(2, times=dates).states
    assert states.index[0] == dates[0] < states.index[1] < pd.Timestamp("2020-03-01")


@pytest.mark.parametrize("hidden", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_model_with_exact_states_recovers_the_parameters_of_its_samples(hidden):
    def new_model():
        if not hidden:
            return MarkovChain(3, continuous_time=True, allowed=ILLNESS, exact_states=[2])
        model = HMM(3, 1, "categorical", continuous_time=True, allowed=ILLNESS, exact_states=[2])
        return model.set(probabilities=[[0.9, 0.1, 0], [0.1, 0.9, 0], [0, 0, 1]])

    source = new_model().set(start=[0.6, 0.4, 0], intensities=RATES)
    draws = [source.sample(4, times=[0, 1, 3, 12]) for _ in range(300)]
    data = {"x": [one.frames for one in draws], "times": [one.times for one in draws]}
    model = new_model().fit(**data)
    scaled = (model.intensities - source.intensities) / model.standard_errors(**data)["intensities"]
    assert scaled[:2].abs().max() < 3


@pytest.mark.parametrize("n_values", [1, 2, 50])
def test_one_m_step_reaches_the_maximum_if_the_states_are_observed(n_values):
    rng = np.random.default_rng(0)
    times, z = rng.uniform(0.2, 2, (60, 12)).cumsum(1), rng.integers(n_values, size=(60, 12))
    data = {"x": list(rng.integers(2, size=(60, 12)).cumsum(1) // 3 % 2), "times": list(times)}
    data |= {"covariates": list(z / n_values)} if n_values > 1 else {}
    model = MarkovChain(2, continuous_time=True).fit(**data, max_iter=1)
    model.log_prob(**data | {"x": list(map(torch.tensor, data["x"]))}).sum().backward()
    slopes = [value.grad.abs().max() for value in model.transitions.parameters()]
    assert max(slopes) < 0.01


@pytest.mark.parametrize("unit", [1e-4, 365, 3e7])
def test_starting_intensities_in_the_wrong_unit_of_time_reach_the_maximum(unit):
    x, times = [[0, 0, 0, 1, 1, 0, 0, 2], [1, 1, 1, 2]], [np.arange(8.0), np.arange(4.0)]
    model = illness().set(intensities=RATES * unit).fit(x, times=times)
    expected = illness().fit(x, times=times).report.history[-1]
    assert model.report.history[-1] == pytest.approx(expected, abs=1e-3)


def test_a_label_marks_the_exact_state_of_a_hidden_model():
    model = HMM(2, continuous_time=True, exact_states=[1])
    model.set(intensities=[[0, 0.3], [0, 0]], start=[1, 0], means=[0, 0], variances=[1, 1])
    found = model.log_prob([0, 0, np.nan], times=[0, 1, 4], labels=[-1, -1, 1])
    assert float(found) == pytest.approx(2 * norm.logpdf(0) + np.log(0.3) - 0.3 * 4)


def test_an_exact_state_is_read_without_error_by_default():
    model = HMM(3, emission="categorical", continuous_time=True, exact_states=[2])
    model.fit([[0, 1, 2], [1, 0, 0, 2]], times=[[0, 1, 2], [0, 1, 2, 4]], n_starts=1, max_iter=3)
    assert model.probabilities[2].tolist() == model.probabilities[:, 2].tolist() == [0, 0, 1]


def test_a_prior_on_the_emission_works_with_groups():
    model, data = drawn("groups ends", 4, 12)
    model.fit(**data, prior={"means": [5, 6, 7]}, prior_frames=1e6, max_iter=2)
    np.testing.assert_allclose(model.means[:, 0], [5, 6, 7], 1e-3)


def test_times_may_be_a_column_or_an_index_of_dates():
    days = [0, 2, 3.5, 10, 11]
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D")
    table = pd.DataFrame({"who": list("aaabb"), "seen": dates, "state": [1, 0, 2, 0, 1]})
    model = illness(output="pandas")
    expected = model.log_prob(table.state.to_numpy(), [3, 2], times=days).to_numpy()
    zoned = table.assign(seen=dates.tz_localize("Europe/Paris"))
    for found in (
        model.log_prob(table.groupby("who"), times="seen"),
        model.log_prob(zoned.groupby("who"), times="seen"),
        model.log_prob(table.groupby("who").state, times=table.seen),
        model.log_prob(table.set_index(["who", "seen"]).iloc[[2, 0, 4, 1, 3]]),
        model.log_prob([[1, 0, 2], [0, 1]], times=[dates[:3], list(dates[3:].date)]),
    ):
        np.testing.assert_allclose(found, expected)
    later = dates[-1:] + pd.Timedelta(days=2)
    ahead = model.forecast(table[3:].set_index("seen").state, times=later).states
    np.testing.assert_allclose(ahead.loc[later[0]], expm(RATES * 2)[1])


def test_start_covariates_may_be_columns_or_rows_by_subject():
    table = pd.DataFrame({"who": np.arange(10, 18).repeat(2), "sex": list("f" * 8 + "m" * 8)})
    table["state"] = [0, 0, 0, 1, 0, 0, 1, 1, 1, 0, 1, 1, 1, 1, 0, 0]
    sexes, states = table.groupby("who").sex.first(), table.groupby("who").state
    for x, given in [
        (table.groupby("who"), "sex"),
        (states, sexes[::-1]),
        (states, sexes.to_dict()),
        (states, [0] * 4 + [1] * 4),
    ]:
        model = MarkovChain(2).fit(x, start_covariates=given, tol=1e-10)
        np.testing.assert_allclose(model.start_effects[:, 0], [0, np.log(9)], 1e-3)
    errors = model.standard_errors(states, start_covariates=given)
    assert errors["start_effects"][1, 0] == pytest.approx((2 + 2 / 3) ** 0.5, 1e-3)


def test_allowed_moves_in_discrete_time_include_staying():
    model = MarkovChain(3, allowed=ILLNESS).fit([[0, 0, 1, 0, 2, 2], [1, 1, 2]])
    np.testing.assert_allclose(model.transition_matrix, [[1 / 3] * 3] * 2 + [[0, 0, 1]])
    assert model.n_parameters == 2 + 4
    regimes = ARHMM(3, allowed=np.roll(np.eye(3), 1, 1), durations="poisson", n_groups=2)
    assert regimes.transition_matrix[1].argmax(1).tolist() == [1, 2, 0]


PANEL = {"ann": [0, 1], "bob": [0, 2, 1]}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: illness().fit(PANEL, times=[[0, 1], [0, 1, 2]]), "'bob', frame 2 can be reached"),
        (lambda: MarkovChain(3, allowed=ILLNESS).viterbi(PANEL), "'bob', frame 2 can be reached"),
        (lambda: illness().filter([0, 1], times=[1, 1]), "sequence 0, frame 1 has the same time"),
        (lambda: illness().fit(["well", "ill", "dead"], times=[0, 1, 2]), "order dead, ill, well"),
        (lambda: illness().fit(pd.DataFrame({"a": [0]}), times="t"), '"t", but x has only a'),
        (lambda: HMM(2).fit(pd.DataFrame({"y": [0, 1], "who": ["a", "b"]})), 'column "who"'),
        (lambda: illness().fit(PANEL, times=[[0, 1], [2, 1, 3]]), "backwards.*'bob', frame 1"),
        (lambda: illness().fit([0, 1], times=[0, np.nan]), "none in sequence 0, frame 1"),
        (lambda: illness().fit([0, 1]), "needs the time of each row"),
        (lambda: illness().sample(3), "times for 0 \\+ 3 frames"),
        (lambda: illness().set(intensities=np.ones((3, 3))), "from state 2 to 0"),
        (lambda: illness().set(intensities=-RATES), "intensities from 0 up"),
        (lambda: HMM(2).fit(X, times=TIMES), "continuous_time=True"),
        (lambda: HMM(2).fit([X, X], start_covariates=[1, 2, 3]), "each of 2 sequences"),
        (lambda: HMM(2).fit([X, X], start_covariates=[1, np.nan]), "NaN for sequence 1"),
        (lambda: HMM(2, stationary=True).fit(X, start_covariates=1), "cannot be used with"),
        (lambda: HMM(2, allowed=ILLNESS), "expected allowed as a"),
        (lambda: HMM(3, allowed=ILLNESS, durations="poisson"), "no move out of state 2"),
        (lambda: HMM(3, allowed=ILLNESS, stationary=True), "absorbing state 2"),
        (lambda: HMM(3, allowed=ILLNESS, continuous_time=True, exact_states=[1]), "absorbing"),
        (lambda: HMM(2, exact_states=[1]), "needs continuous_time"),
        (lambda: HMM(2, continuous_time=True, durations="poisson"), "exponential"),
        (lambda: HMM(2, continuous_time=True, ends=True), "add an absorbing state"),
        (lambda: HMM(2, durations="gamma"), "poisson, negative_binomial"),
        (lambda: HMM(2, durations="poisson", sticky=1), "self-transitions"),
        (lambda: illness(stationary=True), "stationary"),
    ],
)
def test_bad_input_is_refused_with_its_place_or_reason(call, message):
    with pytest.raises(SeqmodelsError, match=message):
        call()
