import numpy as np
import pytest
import torch
from scipy.fft import dct, idct
from scipy.optimize import minimize
from scipy.stats import norm

import seqmodels
from seqmodels import MALCOM, SequenceClassifier
from seqmodels.base.errors import SeqmodelsError
from seqmodels.data.corpora.named import synthetic
from seqmodels.models.malcom import search
from seqmodels.models.malcom.arrays import fisher_overlaps
from seqmodels.models.malcom.emission import ContinuityMap
from seqmodels.models.malcom.search import low_pass
from seqmodels.models.malcom.stream import Stream
from tests.runs import run


def random_map(own_variances=False, n_steps=8):
    torch.manual_seed(0)
    streams = [Stream(size, 2, own_variances) for size in (6, 4)]
    map = ContinuityMap(streams, 0.1, n_steps=n_steps).double().requires_grad_(False)
    for value in map.parameters():
        value.normal_(std=0.7)
    return map


def random_symbols(*shape):
    return torch.stack([torch.randint(-1, size, shape) for size in (6, 4)], -1)


def sampled(seed, count=30, length=100, cutoff=0.04):
    """Smooth paths in a plane, and codes drawn from a grid of Gaussians over it."""
    rng, grid = np.random.default_rng(seed), np.mgrid[-3:3:5j, -3:3:5j].reshape(2, -1).T
    kept = int(2 * length * cutoff) + 1
    paths = idct(rng.normal(size=(count, kept, 2)), n=length, axis=1, norm="ortho")
    paths *= 1.5 * (length / kept) ** 0.5
    logits = -((paths[:, :, None] - grid) ** 2).sum(3)
    return list((logits + rng.gumbel(size=logits.shape)).argmax(2)), paths


@pytest.mark.parametrize("limit", [1024, 0], ids=["basis", "fft"])
def test_smoothing_keeps_just_the_cosines_below_the_cutoff(monkeypatch, limit):
    monkeypatch.setattr(search, "MAX_BASIS_FRAMES", limit)
    values, lengths = torch.tensor(np.random.default_rng(0).normal(size=(3, 40, 2))), [40, 1, 27]
    smoothed = low_pass(torch.tensor(lengths), 40, 0.1, values)(values)
    for row, length in enumerate(lengths):
        cosines = dct(values[row, :length].numpy(), axis=0)[: length // 5 + 1]
        np.testing.assert_allclose(smoothed[row, :length], idct(cosines, n=length, axis=0))
        assert not smoothed[row, length:].any()


@pytest.mark.parametrize("own_variances", [False, True])
def test_a_stream_is_bayes_rule_over_its_gaussians(own_variances):
    stream, x = random_map(own_variances).streams[0], torch.randn(5, 2).double()
    deviations = (stream.log_variances / 2).exp() if own_variances else 1
    joint = (
        norm.pdf(x[:, None], stream.means, deviations).prod(2) * stream.prior_logits.exp().numpy()
    )
    np.testing.assert_allclose(stream(x).exp(), joint / joint.sum(1, keepdims=True))


@pytest.mark.parametrize("own_variances", [False, True])
def test_the_search_ends_where_a_general_optimiser_cannot_improve(own_variances):
    map, symbols = random_map(own_variances, 60), random_symbols(1, 20)

    def cost(cosines):
        x = torch.tensor(idct(cosines.reshape(5, 2), n=20, axis=0, norm="ortho"))[None]
        return -(map.log_probs(x, symbols).sum() + map.log_prior(x)).item()

    with torch.inference_mode():
        path = map.paths(symbols, torch.tensor([20]))[0].numpy()
    found = dct(path, axis=0, norm="ortho")[:5].ravel()
    assert cost(found) == pytest.approx(minimize(cost, found).fun, abs=1e-3)


def test_a_path_does_not_depend_on_its_batch():
    map, symbols, lengths = random_map(True), random_symbols(3, 30), torch.tensor([30, 1, 17])
    for row, path in enumerate(map.paths(symbols, lengths)):
        alone = map.paths(symbols[row, None, : lengths[row]], lengths[row, None])
        torch.testing.assert_close(path[: lengths[row]], alone[0])


def test_plain_malcom_recovers_hidden_paths_from_one_stream_of_symbols():
    (codes, _), (new, true) = sampled(0), sampled(1, 10)
    model = MALCOM(2, cutoff=4).fit(codes, max_iter=3)
    found = np.c_[torch.cat(model.transform(new)), np.ones(1000)]
    residuals = np.linalg.lstsq(found, true.reshape(-1, 2), rcond=None)[1]
    assert (residuals / 1000 < 0.1 * true.var((0, 1))).all()


def test_training_raises_the_likelihood():
    codes, _ = sampled(0, 10)
    start, trained = (MALCOM(2, 4).fit(codes, max_iter=n).log_prob(codes).sum() for n in (0, 5))
    assert trained > start


def test_leave_one_out_finds_the_true_cutoff_and_dimensions_where_the_likelihood_overfits():
    (codes, _), (new, _) = sampled(0), sampled(1, 3)
    models = {key: MALCOM(*key).fit(codes, max_iter=2) for key in [(2, 1), (2, 4), (2, 20), (1, 4)]}
    assert max(models, key=lambda key: models[key].leave_one_out(new, every=2)) == (2, 4)
    assert max(models, key=lambda key: models[key].log_prob(new).sum()) == (2, 20)


def test_labels_are_predicted_from_continuous_frames_also_after_saving(tmp_path):
    (_, paths), (_, new) = sampled(0), sampled(1, 5)
    model = MALCOM(2, 4, n_codes=8, n_streams=2).fit(paths, labels=paths[..., :1] > 0, max_iter=2)
    model.save(tmp_path / "map.pt")
    chances = MALCOM.load(tmp_path / "map.pt").posteriors(new)
    torch.testing.assert_close(chances, model.posteriors(new))
    assert (chances.argmax(2).numpy() == (new[..., 0] > 0)).mean() > 0.9
    assert model.overlaps(new, labels=new[..., :1] > 0)[0, 1] < 0.3


def test_fisher_overlap_is_the_shared_area_of_known_gaussians():
    rng, shear = np.random.default_rng(0), np.array([[1.0, 3.0], [0.0, 0.2]])
    clouds = [rng.normal(size=(20_000, 2)) * s + [m, 0] for m, s in [(0, 1), (2, 1), (5, 2)]]
    labels = torch.tensor([0, 1, 3]).repeat_interleave(20_000)
    found = fisher_overlaps(torch.tensor(np.vstack(clouds) @ shear), labels)
    x = np.linspace(-10, 20, 3001)
    unequal = np.minimum(norm.pdf(x), norm.pdf(x, 5, 2)).sum() * 0.01
    np.testing.assert_allclose(found[0], [1, 2 * norm.cdf(-1), np.nan, unequal], atol=0.01)
    torch.testing.assert_close(found, found.T, equal_nan=True)


def test_a_classifier_of_malcom_models_separates_classes():
    X, new = ([*sampled(seed, 8)[1], *sampled(seed + 1, 8)[1] + 3] for seed in (0, 2))
    y, model = [0] * 8 + [1] * 8, MALCOM(2, 4, n_codes=16)
    assert SequenceClassifier(model, fit_options={"max_iter": 1}).fit(X, y).score(new, y) > 0.9


def test_constant_frames_and_single_frames_stay_finite():
    model = MALCOM(3, n_codes=4).fit([np.ones((9, 2)), np.ones((1, 2))], max_iter=2)
    assert model.transform(np.zeros((1, 2))).isfinite().all()


@pytest.mark.parametrize(
    ("x", "message"), [([0, 7], "-1 to 2 in stream 0, got 7"), ([0.5], "n_codes")]
)
def test_a_symbol_outside_the_alphabet_raises_a_clear_error(x, message):
    with pytest.raises(SeqmodelsError, match=message):
        MALCOM().fit([0, 1, 2, 1], max_iter=0).transform(x)


def test_similar_phones_overlap_more_than_dissimilar_ones(by_phones, tmp_path):
    options = "model=malcom_paper", "+model.decode=false"
    recogniser = seqmodels.load(run(tmp_path, *options)["checkpoint"])
    spoken = synthetic(n_speakers=5, repeats=2).split("test")
    for aligner in None, by_phones:
        areas = seqmodels.phone_overlaps(recogniser, spoken, aligner)
        assert list(areas.values()) == sorted(areas.values(), reverse=True)
        assert 0 <= areas["AY", "S"] < 0.001 < next(iter(areas.values())) <= 1
        assert [phone[0] in "AEIOURWN" for phone in next(iter(areas))] in ([True] * 2, [False] * 2)
    with pytest.raises(seqmodels.SeqmodelsError, match="model=malcom"):
        seqmodels.phone_overlaps(by_phones, spoken)
