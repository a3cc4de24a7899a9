import numpy as np
import pytest
import torch
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

from seqmodels.features.front_end import FrontEnd
from seqmodels.features.mfcc import MFCC
from seqmodels.features.scatters import weighted_scatters
from seqmodels.features.transforms import fmllr, fmllr_prior, fmllr_statistics, lda, mllt
from seqmodels.ops.backends import use_backend


@pytest.fixture
def draw():
    rng = np.random.default_rng(0)
    return lambda *shape: torch.from_numpy(rng.normal(size=shape))


def test_lda_agrees_with_scikit_learn(draw):
    labels = torch.arange(600) % 4
    x = draw(600, 6) @ draw(6, 6) + 2 * draw(4, 6)[labels]
    sums = torch.zeros(4, 6).double().index_add(0, labels, x)
    ours = lda(labels.bincount().double(), sums, x.T @ x, 3)
    theirs = LinearDiscriminantAnalysis(solver="eigen").fit(x, labels).scalings_[:, :3].T
    np.testing.assert_allclose(ours.abs(), np.abs(theirs), rtol=1e-5)


def test_mllt_undoes_a_shared_mixing(draw):
    mixing = torch.eye(4) + 0.4 * draw(4, 4)
    covariances = mixing @ torch.diag_embed(draw(20, 4).exp()) @ mixing.T
    transform = mllt(torch.ones(20).double(), covariances, 200)
    rotated = transform @ covariances @ transform.T
    torch.testing.assert_close(
        rotated, torch.diag_embed(rotated.diagonal(dim1=1, dim2=2)), atol=1e-5, rtol=0
    )


@pytest.mark.parametrize("backend", ["cpu", "tensor"])
@pytest.mark.parametrize(("n_frames", "width", "n_weights"), [(1, 1, 1), (300, 6, 5), (97, 7, 43)])
def test_weighted_scatters_match_their_definition(backend, n_frames, width, n_weights, draw):
    z, weights = draw(n_frames, width), draw(n_frames, n_weights)
    with use_backend(backend):
        found = weighted_scatters(z.float(), weights.float())
    expected = torch.einsum("ti,tj,tk->ijk", weights, z, z)
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=1e-5)


def test_fmllr_recovers_a_speakers_affine_map(draw):
    means, variances, states = 3 * draw(12, 3), draw(12, 3).exp(), torch.arange(30000) % 12
    clean = means[states] + variances[states].sqrt() * draw(30000, 3)
    truth = torch.eye(3, 4) + 0.2 * draw(3, 4)
    spoken = (clean - truth[:, 3]) @ torch.linalg.inv(truth[:, :3]).T
    statistics = fmllr_statistics(spoken, 1 / variances[states], (means / variances)[states])
    prior = fmllr_prior(torch.ones(12).double() / 12, means, variances)
    found = fmllr(torch.stack([statistics, prior]), torch.tensor([30000.0, 1.0]).double())
    torch.testing.assert_close(found[0], truth, atol=0.02, rtol=0)
    torch.testing.assert_close(found[1], torch.eye(3, 4).double())


def test_normalisation_moves_from_the_training_statistics_to_the_speakers_own(draw):
    front_end = FrontEnd(MFCC(8000), streams=("static",), prior_frames=200).double()
    frames = 5 + 3 * draw(1, 200000, 13)

    def normalised(n):
        x = frames[:, :n]
        moments = torch.stack([torch.full((1, 13), n), x.sum(1), (x * x).sum(1)], 1)
        return front_end(x, torch.tensor([n]), moments)

    assert normalised(200000).mean().abs() < 0.01 and (normalised(200000).std() - 1).abs() < 0.01
    torch.testing.assert_close(normalised(1), frames[:, :1], rtol=0.01, atol=0)
