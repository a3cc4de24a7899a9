"""How a stage may change a Gaussian model before it trains. Each takes the run first."""

import copy
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from seqmodels.decoding.adaptation import Adaptation
from seqmodels.decoding.transcript import Path
from seqmodels.emissions.gaussian import GaussianMixture
from seqmodels.errors import SeqmodelsError
from seqmodels.features.front_end import FrontEnd
from seqmodels.features.transforms import lda, mllt
from seqmodels.models.ar_hmm import Autoregressive
from seqmodels.ops.ranks import add_into, sum_over_ranks
from seqmodels.training.run import Run


def fit_front_end(run: Run, front_end: FrontEnd) -> None:
    """Learn the statistics that normalisation backs off to, and the gains of the deltas."""
    speech = run.unadapted("train")
    survey = speech.survey(front_end.analysis)
    for item, error in survey.failures.items():
        run.report(speech, item, f"{error.status}: {error.cause}")
    if not survey.moments:
        raise SeqmodelsError("no training recording could be read; see the messages above")
    named = [moments for speaker, moments in survey.moments.items() if speaker.name is not None]
    front_end.fit(torch.from_numpy(np.stack(named or list(survey.moments.values()))))
    front_end.gain.fill_(1)
    _, variance = feature_moments(run, front_end.changed(streams=("deltas",)))
    front_end.gain.copy_(variance.clamp(min=1e-6).rsqrt())


def feature_moments(run: Run, front_end: FrontEnd) -> tuple[Tensor, Tensor]:
    """The mean and variance [D] of the training features."""
    speech, total = run.speech(), {}  # type: ignore[var-annotated]
    lengths = speech.survey(front_end.analysis).lengths
    for items in run.my_groups():
        if items := [item for item in items if lengths[item]]:
            frames = speech.frames_in_a_row(items, front_end)
            add_into(total, {"moments": moment_rows(frames).sum(0)})
    return mean_and_variance(sum_over_ranks(total, front_end.mean.device)["moments"])


def moment_rows(frames: Tensor) -> Tensor:
    """Frames [N,D] to float64 rows of [1, x, x * x]."""
    frames = frames.double()
    return torch.cat([frames.new_ones(len(frames), 1), frames, frames * frames], 1)


def mean_and_variance(moments: Tensor) -> tuple[Tensor, Tensor]:
    mean, square = (moments[..., 1:] / moments[..., :1]).chunk(2, -1)
    return mean, square - mean * mean


def columns_of(paths: Sequence[Path], device: torch.device) -> Tensor:
    return torch.from_numpy(np.concatenate([path.columns for path in paths])).long().to(device)


def restart_gaussians(run: Run, moments: Tensor) -> None:
    """Give the model one Gaussian per row of moments [U,1+2D]; an empty row gets the pooled one."""
    old, pooled = _mixtures(run), moments.sum(0)
    shape = {"n_columns": len(moments), "n_features": moments.shape[1] // 2, "n_components": 1}
    new = GaussianMixture(**{**old.settings(), **shape}).to(old.means)
    new.start_flat(*mean_and_variance(pooled))
    new.start_from(*mean_and_variance(moments + 0.1 * pooled / pooled[0]), moments[:, 0])
    run.model.emission = new


def flat_start(run: Run) -> None:
    """Every state starts as the Gaussian of all frames; the first passes tell them apart."""
    fit_front_end(run, run.model.front_end)
    if isinstance(run.model.emission, GaussianMixture):
        run.model.emission.start_flat(*feature_moments(run, run.model.front_end))


def split_mixtures(run: Run, frames_per_gaussian: float = 100.0, max_components: int = 32) -> None:
    """Double each state's components, as far as its frames support them."""
    mixtures = _mixtures(run)
    supported = (mixtures.occupancy.sum(1) / frames_per_gaussian).long().clamp(1, max_components)
    mixtures.split(torch.minimum(2 * mixtures.live.sum(1), supported))


def add_autoregression(
    run: Run,
    lags: Sequence[int] | int,
    sharing: str = "state",
    ridge: float = 0.0,
    skip_spliced: bool = False,
) -> None:
    """Add coefficients at zero. A number `lags` is an order: lags 1 to that number.

    With `skip_spliced`, lags count from beyond the frames that spliced features share.
    """
    overlap = 2 * run.model.front_end.context * skip_spliced
    chosen = tuple(lag + overlap for lag in (range(1, lags + 1) if isinstance(lags, int) else lags))
    run.model.emission = Autoregressive.from_gaussian(_mixtures(run), chosen, sharing, ridge)


def project(run: Run, context: int = 4, n_features: int = 40) -> None:
    """Replace deltas by LDA of spliced frames, rotated by MLLT. States restart as one Gaussian."""
    model, n_states = run.model, run.model.topology.n_columns
    width = model.front_end.analysis.n_features * (2 * context + 1)
    run.recogniser.adaptation = None

    def project_by(projection: Tensor) -> None:
        model.front_end = model.front_end.changed(
            streams=("projected",), context=context, n_projected=len(projection), adapted=False
        )
        model.front_end.projection.copy_(projection)

    # Two passes, because a scatter matrix of spliced frames for each state would be large.
    project_by(torch.eye(width))
    total: dict = {}
    for frames, paths in run.aligned_frames():
        rows, columns = _with_ones(frames), columns_of(paths, frames.device)
        sums = rows.new_zeros(n_states, width + 1).index_add_(0, columns, rows)
        add_into(total, {"sums": sums, "scatter": rows.T @ rows})
    total = sum_over_ranks(total, model.front_end.mean.device)
    counts, sums, scatter = total["sums"][:, -1], total["sums"][:, :-1], total["scatter"][:-1, :-1]
    projection = lda(counts, sums, scatter, min(n_features, width))

    project_by(projection)
    scatters = sums.new_zeros(n_states, len(projection), len(projection))
    for frames, paths in run.aligned_frames():
        columns = columns_of(paths, frames.device)
        states, sizes = columns.unique(return_counts=True)
        groups = frames[columns.argsort(stable=True)].double().split(sizes.tolist())
        for state, rows in zip(states.tolist(), groups, strict=True):
            scatters[state].addmm_(rows.T, rows)
    scatters = sum_over_ranks({"scatters": scatters}, scatters.device)["scatters"]
    sums = sums @ projection.T
    centred = scatters - sums[:, :, None] * (sums / counts.clamp(min=1)[:, None])[:, None]
    # Ten frames' worth of the pooled covariance, which LDA made the identity, steadies rare states.
    identity = torch.eye(len(projection)).to(centred)
    rotation = mllt(counts, (centred + 10 * identity) / (counts + 10)[:, None, None])

    project_by(rotation @ projection)
    squares = (rotation @ scatters * rotation).sum(-1)
    restart_gaussians(run, torch.cat([counts[:, None], sums @ rotation.T, squares], 1))


def _with_ones(frames: Tensor) -> Tensor:
    return torch.nn.functional.pad(frames, (0, 1), value=1.0).double()


def adapt_speakers(run: Run, **settings: float) -> None:
    """From now on, map each speaker's features toward a frozen copy of the present model."""
    run.model.front_end = run.model.front_end.changed(adapted=True)
    run.recogniser.adaptation = Adaptation(copy.deepcopy(run.model), **settings)  # type: ignore[arg-type]


def _mixtures(run: Run) -> GaussianMixture:
    if not isinstance(run.model.emission, GaussianMixture):
        raise SeqmodelsError(f"this stage needs Gaussians, not {type(run.model.emission).__name__}")
    return run.model.emission
