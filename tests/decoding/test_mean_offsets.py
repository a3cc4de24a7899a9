"""Per-speaker offsets of the state means."""

import copy

import numpy as np
import pytest
import torch

import seqmodels
from seqmodels.data.synthetic.synthesiser import Voice, speak
from seqmodels.decoding.adaptation.mean_offsets import MeanOffsets
from seqmodels.decoding.alignment import transcript_paths
from seqmodels.features.clip_set import ClipSet

RATE, TEXTS = 8000, ["one two three four five six seven eight nine zero"] * 4
CLIPS = [speak(text, Voice(), RATE, seed).samples for seed, text in enumerate(TEXTS)]


@torch.no_grad()
def test_a_clips_mean_offsets_are_the_shrunk_residuals_of_the_other_clips(by_phones):
    plain, speech = by_phones.adaptation.model, ClipSet.of(CLIPS, RATE, ["a"] * 4)
    said = {item: text.split() for item, text in enumerate(TEXTS)}
    variants = by_phones.variants(" ".join(TEXTS).split())
    paths = transcript_paths(plain, speech, said, variants, by_phones.weights)
    columns = {item: path.columns for item, path in paths.items()}
    offsets = MeanOffsets({}, plain)
    offsets.accumulate(speech, columns)
    before = by_phones.model.emission.means.clone()
    ((adapted, _),) = offsets.adapt_model(by_phones.model, speech, [0])
    moved = adapted.emission.means - before
    assert torch.equal(by_phones.model.emission.means, before)

    frames = speech.concatenated_frames([1, 2, 3], plain.front_end)
    states = np.concatenate([columns[item] for item in (1, 2, 3)])
    shares = plain.emission.component_posteriors(frames, torch.from_numpy(states))
    residuals = frames - (shares[..., None] * plain.emission.means[states]).sum(1)
    roots = plain.topology.tree.roots_of_leaves
    for state, root in enumerate(roots):
        near, own = residuals[roots[states] == root], residuals[states == state]
        expected = (own.sum(0) + 20 * near.sum(0) / (len(near) + 100)) / (len(own) + 20)
        torch.testing.assert_close(moved[state, 0], expected, atol=1e-4, rtol=0)
    assert moved.abs().max() > 0.05


def test_clips_searched_in_one_batch_keep_their_own_offsets(by_phones):
    clips = [clip[: len(clip) * (5 - n) // 5] for n, clip in enumerate(CLIPS)] + CLIPS[:2]
    speech = by_phones.adapt(ClipSet.of(clips, RATE, [*"aaaabc"]))
    assert len(speech.adaptations[1].by_speaker) == 1
    for item, found in enumerate(by_phones.recognise(speech)):
        (alone,) = by_phones.recognise(speech.part(slice(item, item + 1)))
        assert found.text == alone.text and found.score == pytest.approx(alone.score, rel=1e-5)


def test_mean_offsets_are_saved_and_need_several_clips_of_a_speaker(by_phones, tmp_path):
    """Each state's means get their own error, which no single affine transform can undo."""
    unshifted, seeded = copy.deepcopy(by_phones), torch.Generator().manual_seed(0)
    errors = 0.5 * torch.randn(unshifted.model.emission.means[:, :1].shape, generator=seeded)
    for model in unshifted.model, unshifted.adaptation.model:
        model.emission.means.data += errors
    unshifted.save(tmp_path / "model.ckpt")
    unshifted.adaptation.shifts = False
    opened = seqmodels.load(tmp_path / "model.ckpt")
    plain, moved = (r.transcribe_all(CLIPS, RATE, same_speaker=True) for r in (unshifted, opened))
    assert [result.text for result in moved] == TEXTS
    assert sum(result.score for result in moved) > sum(result.score for result in plain)
    alone = [r.transcribe(np.concatenate(CLIPS), RATE).score for r in (unshifted, opened)]
    assert alone[0] == pytest.approx(alone[1])
