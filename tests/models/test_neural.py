"""The neural encoders, their objectives, and the neural recipe's training options."""

import numpy as np
import pytest
import torch
from lightning import Callback
from torch.nn.utils.rnn import pad_sequence

import seqmodels
from seqmodels.cli.recognise import open_recogniser
from seqmodels.core.model import SequenceModel
from seqmodels.data.audio.reader import read_audio
from seqmodels.data.corpora.named import synthetic
from seqmodels.features.clip_set import ClipSet
from seqmodels.features.clips import Clip
from seqmodels.features.encoder import Encoder
from seqmodels.graphs.acceptor import FILLERS
from seqmodels.graphs.lf_mmi_topology import OneFrame
from seqmodels.graphs.transitions import Transitions
from seqmodels.graphs.unit_ngram import UnitDenominator
from seqmodels.models.neural.emission import OutputLayer
from seqmodels.objectives.base import Batch
from seqmodels.objectives.ctc import CTCLikelihood
from seqmodels.objectives.lattice_free import OFF_ALIGNMENT_COST, LatticeFreeMMI
from seqmodels.ops.batch import GraphBatch
from seqmodels.ops.graph import NONE
from seqmodels.ops.recursion import log_likelihood, posteriors
from tests.runs import curve, run, values

TDNN = {"_target_": "seqmodels.models.neural.tdnn.TDNN", "width": 16, "layers": 3}
CONFORMER = {"_target_": "seqmodels.models.neural.conformer.Conformer", "width": 16, "layers": 2}
UNITS = (*FILLERS, "a", "b")
VARIANTS = {"x": ((3,), (3, 4)), "y": ((4,),)}
SENTENCES = [("x", "y"), ("y", "x", "x"), ("y",)]


@pytest.mark.parametrize("entry", [TDNN, {**TDNN, "channels": []}, CONFORMER])
def test_an_encoder_subsamples_by_three_independently_of_the_batch(entry):
    torch.manual_seed(0)
    encoder, lengths = Encoder.measured(entry, 23), torch.tensor([30, 1, 11, 25, 12])
    x = torch.randn(5, 34, 23)
    encoder.train()(x, lengths)  # so that batch norm makes the padding non-zero
    y, found = encoder.eval()(x, lengths)
    assert encoder.stride == 3 and found.tolist() == [10, 1, 4, 9, 4]
    for row, length in enumerate(lengths):
        (alone,), _ = encoder(x[row : row + 1, :length], length[None])
        torch.testing.assert_close(y[row, : found[row]], alone, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("order", [2, 3, 4])
def test_the_denominator_is_normalised_and_contains_each_transcript(order):
    """Each unit lasts one frame here, so the total for n frames is the probability of n units."""
    topology, units = OneFrame(UNITS), UnitDenominator(SENTENCES, VARIANTS, True, order)
    scores = torch.tensor([0, -torch.inf], dtype=torch.float64).repeat(200, 200, 3)
    lengths, rivals = torch.arange(200), topology.compile(units.denominator)
    assert log_likelihood(rivals, scores, lengths).exp().sum() == pytest.approx(1, abs=1e-6)
    for words in SENTENCES:
        own = topology.compile(units.numerator(words))
        columns = own.column[seqmodels.best_path(own, scores[:1, :6], [6]).arcs[0]]
        one_path = torch.eye(6).double()[columns].log()[None]
        said, anything = (log_likelihood(graph, one_path, [6]) for graph in (own, rivals))
        assert -torch.inf < said <= anything + 1e-9


def test_the_ngram_weights_each_pronunciation_by_its_probability():
    arcs = UnitDenominator(SENTENCES, VARIANTS, False).denominator.arcs
    first = {(a.symbol, a.position): np.exp(a.weight) for a in arcs if a.source[0][0] == 0}
    assert first == pytest.approx({(3, 3): 1 / 6, (3, 1): 1 / 6, (4, 3): 2 / 3})


def test_the_lattice_free_mmi_loss_matches_the_papers_formula():
    torch.manual_seed(0)
    units, topology = UnitDenominator(SENTENCES, VARIANTS, True, 3), OneFrame(UNITS)
    model = SequenceModel(OutputLayer(6, 5), Transitions(np.zeros(0, np.int64))).double()
    model.topology, learned = topology, list(model.emission.parameters())
    for value in learned:
        torch.nn.init.normal_(value)
    said = GraphBatch.of([topology.compile(units.numerator(words)) for words in SENTENCES[:2]])
    rivals = GraphBatch.of([topology.compile(units.denominator)] * 2)
    x, lengths = torch.randn(2, 8, 5).double(), torch.tensor([8, 6])
    heard = torch.tensor([[0, 0, 3, 3, 3, 4, 4, 0], [4, NONE, 3, 3, 3, 3, NONE, NONE]])

    y = model.emission.network(x)
    costs = torch.zeros_like(y)
    for b, t, column in np.ndindex(*y.shape):
        near = set(heard[b, max(0, t - 1) : t + 2].tolist())
        costs[b, t, column] = OFF_ALIGNMENT_COST * (not near & {NONE, [0, 3, 4][column // 2]})
    mmi = log_likelihood(rivals, y, lengths) - log_likelihood(said, y - costs, lengths)
    targets = posteriors(said, y - costs, lengths).columns.detach()
    cross_entropy = -(targets * model.emission.head(x).log_softmax(2)).sum()
    whole = mmi.sum() + 0.3 * cross_entropy + 0.01 * (y[0].square().sum() + y[1, :6].square().sum())

    batch = Batch(x, lengths, said, rivals, units=heard)
    found = LatticeFreeMMI(cross_entropy=0.3, output_decay=0.02, tolerance=1).step(model, batch)
    torch.testing.assert_close(found.total, mmi.sum())
    torch.testing.assert_close(
        *(torch.autograd.grad(loss, learned) for loss in (found.total, whole))
    )


@pytest.mark.parametrize(
    "options",
    [
        ["objective=flat_mmi"],
        ["objective=ctc", "model.units=letters"],
        pytest.param(["objective=ctc", "model/encoder=conformer"], marks=pytest.mark.slow),
    ],
)
def test_flat_start_objectives_learn_without_a_teacher(options, tmp_path):
    run(
        tmp_path,
        "model=neural",
        *options,
        "test.alone=false",
        "model.stages.network.perturb=null",
        epochs=8,
    )
    assert {row["stage"] for row in curve(tmp_path)} == {"network"}
    objective = seqmodels.Training.load_from_checkpoint(tmp_path / "model.ckpt").objective
    assert type(objective) is (CTCLikelihood if "objective=ctc" in options else LatticeFreeMMI)
    assert objective.learning_rate == 0.01
    recogniser, spoken = seqmodels.load(tmp_path / "model.ckpt"), synthetic(n_speakers=5, repeats=2)
    utterances = spoken.split("train")[::5]
    results = recogniser.transcribe_all(u.audio for u in utterances)
    assert np.mean([r.tokens == u.words for r, u in zip(results, utterances, strict=True)]) > 0.85
    (word,) = recogniser.align(utterances[0].audio, utterances[0].words[0]).words
    assert word.text == utterances[0].words[0] and word.start < word.end


class Watch(Callback):
    def __init__(self):
        self.weights, self.batches, self.rates = [], {}, []

    def on_train_batch_start(self, trainer, module, batch, index):
        self.batches.setdefault(batch.items, []).append(batch.features)
        self.rates.append(trainer.optimizers[0].param_groups[0]["lr"])

    def on_train_epoch_end(self, trainer, module):
        self.weights.append(module.recogniser.model.emission.network.weight.detach().clone())


@pytest.fixture(scope="module")
def watched(tmp_path_factory):
    out, watch = tmp_path_factory.mktemp("neural"), Watch()
    options = "objective=flat_mmi", "model.stages.network.average=2", "+model.decode=false"
    run(out, "model=neural", *options, epochs=3, callbacks=[watch])
    return out, watch


def test_a_batch_is_perturbed_differently_in_every_epoch(watched):
    for seen in watched[1].batches.values():
        assert len({float(x.sum()) for x in seen}) == len(seen) == 3


def test_the_learning_rate_decays_linearly_to_nearly_zero(watched):
    rates = np.array(watched[1].rates)
    line = 0.01 * np.linspace(1, 0, len(rates))
    assert rates[0] < rates.max() and abs(rates - line)[3:].max() < 3e-4


def test_the_model_is_the_mean_of_its_last_epochs(watched):
    (out, watch), name = watched, "recogniser.model.emission.network.weight"
    torch.testing.assert_close(values(out)[name], (watch.weights[1] + watch.weights[2]) / 2)


def test_the_public_loss_prefers_the_right_texts_and_has_gradients(watched):
    recogniser = seqmodels.load(watched[0] / "model.ckpt")
    train = synthetic(n_speakers=5, repeats=2).split("train")
    loss = seqmodels.LatticeFreeLoss(recogniser, [" ".join(u.words) for u in train])
    chosen = list({u.words: u for u in train}.values())[:4]
    clips = [torch.from_numpy(read_audio(u.audio)[0]) for u in chosen]
    texts = [u.words[0] for u in chosen]
    scores, lengths, _ = recogniser(pad_sequence(clips, True), list(map(len, clips)))
    right, wrong = (loss(scores, lengths, own) for own in (texts, texts[::-1]))
    assert (right > -1e-3).all() and (right < wrong).all()
    too_long = loss(scores, lengths, ["seven " * 30, *texts[1:]])
    (slope,) = torch.autograd.grad(too_long.sum(), scores)
    assert too_long[0] == torch.inf and not slope[0].any() and slope[1].any()


@pytest.mark.parametrize("objective", ["ctc", "flat_mmi"])
def test_a_model_without_a_network_refuses_these_objectives(objective, tmp_path):
    with pytest.raises(seqmodels.SeqmodelsError, match="model=neural"):
        seqmodels.train("model=hmm", f"objective={objective}", f"out={tmp_path}")


def test_batch_norm_statistics_adapt_to_a_named_speaker(watched):
    recogniser = seqmodels.load(watched[0] / "model.ckpt")
    model, spoken = recogniser.model, synthetic(n_speakers=5, repeats=2).split("test")
    speech = ClipSet([*(Clip(u) for u in spoken), Clip(spoken[0], alone=True)])
    before = {name: value.clone() for name, value in model.state_dict().items()}
    (own, named), (plain, alone) = recogniser.adapt(speech).adapted_models(
        model, range(len(speech))
    )
    assert (named, alone, plain) == (list(range(len(spoken))), [len(spoken)], model)
    x = speech.concatenated_frames(named, model.front_end)
    padded = torch.nn.functional.pad(x, (0, 0, 0, -len(x) % 3))
    (convolution, old, _), (_, new, _) = (
        m.encoder.module.subsampling.filters[0] for m in (model, own)
    )
    mean, share = convolution(padded[None, None]).mean((0, 2, 3)), 0.8 * len(x) / (len(x) + 2000)
    torch.testing.assert_close(new.running_mean, old.running_mean.lerp(mean, share))
    torch.testing.assert_close(model.state_dict(), before)
    scores = [
        [r.score for r in recogniser.recognise(s)] for s in (speech, recogniser.adapt(speech))
    ]
    assert scores[0][0] != scores[1][0] and scores[0][-1] == pytest.approx(scores[1][-1])
    unadapted = open_recogniser(watched[0] / "model.ckpt", "cpu", trust=False, adapt=False)
    assert not any(own.by_speaker for own in unadapted.adapt(speech).adaptations)
