import lightning
import numpy as np
import pytest
import torch

import seqmodels
from seqmodels.data.corpora.named import synthetic
from seqmodels.objectives.base import Targets
from seqmodels.objectives.smbr import SMBR
from seqmodels.stages.denominators import smbr_supervision
from tests.objectives.test_mmi import DENOMINATORS, TOPOLOGY, random_problem
from tests.ops.problems import every_path
from tests.runs import ROOT


def enumerated_risk(graph, scores, transitions, is_wrong):
    """Return the expected number of frames `t` whose column `u` has `is_wrong(t, u)`."""
    weights, errors = [], []
    for arcs, _ in every_path(graph, scores.detach(), transitions.detach().numpy()):
        fixed = graph.start[graph.source[arcs[0]]] + graph.final[graph.destination[arcs[-1]]]
        learned = torch.cat([transitions, transitions.new_zeros(1)])[graph.transition[arcs]].sum()
        emitted = scores[range(len(arcs)), graph.column[arcs]].sum()
        weights.append(emitted + learned + fixed + graph.weight[arcs].sum())
        errors.append(sum(is_wrong(t, u) for t, u in enumerate(graph.column[arcs].tolist())))
    return torch.stack(weights).softmax(0) @ torch.tensor(errors).double()


@pytest.mark.parametrize("lattices", [False, True])
@pytest.mark.parametrize("one_silence_class", [False, True])
def test_the_loss_and_its_gradient_match_enumeration(one_silence_class, lattices):
    model, batch, (_, graph) = random_problem(DENOMINATORS[0], ("x",), 4, 0)
    model.topology, silence = TOPOLOGY, TOPOLOGY.silence_columns
    reference = [silence[0], silence[1], 3, 4]
    targets = Targets(torch.tensor(reference).view(1, 4, 1), torch.ones(1, 4, 1))

    def is_wrong(t, column):
        if reference[t] in silence:
            return not (one_silence_class and column in silence)
        return column != reference[t]

    objective = SMBR(0.02, one_silence_class=one_silence_class)
    loss = objective.loss(model, batch._replace(targets=targets, lattices=lattices)).total
    scores = 0.02 * model.emission(batch.features, batch.lengths)[0]
    expected = enumerated_risk(graph, scores, 0.02 * model.transitions(), is_wrong)
    parameters = [model.emission.means, model.transitions.logits]
    torch.testing.assert_close(loss, expected)
    torch.testing.assert_close(*(torch.autograd.grad(x, parameters) for x in (loss, expected)))


def test_without_targets_the_reference_is_the_numerators_best_path():
    model, batch, (numerator, graph) = random_problem(DENOMINATORS[0], ("x", "y"), 4, 0)
    scores, transitions = 0.02 * model(*batch[:2]).values[0], 0.02 * model.transitions()
    paths = every_path(numerator, scores.detach(), transitions.detach().numpy())
    reference = numerator.column[max(paths, key=lambda path: path[1])[0]].tolist()
    expected = enumerated_risk(graph, scores, transitions, lambda t, u: u != reference[t])
    torch.testing.assert_close(SMBR(0.02).loss(model, batch).total, expected)


def test_a_clip_with_no_alignment_is_left_out():
    model, batch, _ = random_problem(DENOMINATORS[0], ("x",), 4, 0)
    targets = Targets(torch.zeros(1, 4, 1).long(), torch.zeros(1, 4, 1))
    loss = SMBR().loss(model, batch._replace(targets=targets))
    assert loss.failed.all() and loss.total == 0


@pytest.mark.parametrize("level", [None, pytest.param("lattices", marks=pytest.mark.slow)])
def test_training_lowers_the_expected_frame_errors(level):
    recogniser = seqmodels.load(ROOT / "tests/checkpoints/format2/hmm.ckpt")
    recogniser.adaptation, module = None, seqmodels.Training(recogniser, objective="smbr")
    data = seqmodels.SpeechDataModule(synthetic(3, 1), recogniser)
    data.objective = module.objective
    data.supervision = level and (lambda stage: smbr_supervision(stage, level))

    def risk():
        batches = list(data.batches("train"))
        assert all(batch.lattices if level else batch.targets for batch in batches)
        return np.sum([module.loss_of(batch).total.item() for batch in batches])

    before = risk()
    quiet = ("logger", "enable_progress_bar", "enable_model_summary", "enable_checkpointing")
    trainer = lightning.Trainer(accelerator="cpu", max_epochs=3, **dict.fromkeys(quiet, False))
    trainer.fit(module, data)
    assert 0 < risk() < 0.99 * before
