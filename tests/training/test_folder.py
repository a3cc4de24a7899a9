"""Resuming a run, and locking its folder."""

import json
import shutil

import lightning
import pytest
import torch

import seqmodels
from seqmodels.base.errors import SeqmodelsError
from seqmodels.cli.train import compose
from seqmodels.data.corpora.named import synthetic
from seqmodels.data.synthetic.articulation import DIGITS
from seqmodels.training.run.folder import RunFolder
from tests.runs import values

QUICK = ["model=hmm", "stop_after=flat", "model.stages.flat.epochs=3", "report=[]"]
# Two words that differ only in a mark, and one that our normalising would split.
SPELLINGS = {"one": "ka:", "two": "ka", "three": "ka:ri"}


class AfterFirstEpoch(lightning.Callback):
    def __init__(self, action):
        self.action = action

    def on_train_epoch_start(self, trainer, module):
        if trainer.current_epoch == 1:
            self.action()


def stop():
    raise InterruptedError


def train(root, out, *overrides, **trainer):
    return seqmodels.train(*QUICK, f"data.root={root}", f"out={out}", *overrides, **trainer)


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """A folder with a corpus, a whole run on it and a stopped one."""
    folder = tmp_path_factory.mktemp("runs")
    (root := folder / "corpus").mkdir()
    rows = ["audio,text,split"]
    for number, clip in enumerate(synthetic(n_speakers=2, repeats=3).utterances):
        if word := SPELLINGS.get(clip.words[0]):
            shutil.copy(clip.audio, root)
            split = {2: "test-clean", 5: "test-other"}.get(number // 10, "train")
            rows.append(f"{clip.audio.name},{word.capitalize()}.,{split}")
    (root / "list.csv").write_text("\n".join(rows) + "\n")
    lines = (f"{spelling} {' '.join(DIGITS[word])}\n" for word, spelling in SPELLINGS.items())
    (root / "lexicon.txt").write_text("".join(lines))
    train(root, folder / "whole", f"lexicon={root / 'lexicon.txt'}")
    with pytest.raises(InterruptedError):
        callbacks = [AfterFirstEpoch(stop)]
        train(root, folder / "stopped", f"lexicon={root / 'lexicon.txt'}", callbacks=callbacks)
    return folder


@pytest.fixture
def copy(runs, tmp_path):
    return shutil.copytree(runs, tmp_path / "copy")


def test_data_root_alone_is_reported_under_its_path_with_each_test_subset(runs):
    metrics = json.loads((runs / "whole/metrics.json").read_text())
    assert metrics["data"] == str(runs / "corpus")
    sizes = {name: own["words"] for name, own in metrics["test"]["subsets"].items()}
    assert sizes == {"test-clean": 3, "test-other": 3}


def test_a_root_that_holds_the_default_corpus_keeps_its_name(corpora):
    assert compose([f"data.root={corpora / 'fsdd'}"])["data"]["_target_"].endswith(".fsdd")


def test_a_lexicons_own_spellings_are_learned_recognised_and_aligned(runs):
    rows = json.loads((runs / "whole/logs/hypotheses.json").read_text())
    assert [row["hypothesis"] for row in rows] == [row["reference"] for row in rows]
    assert [row["reference"] for row in rows] == 2 * [*SPELLINGS.values()]
    recogniser, clip = seqmodels.load(runs / "whole/model.ckpt"), runs / "corpus/voice00_003.wav"
    assert recogniser.align(clip, "“Ka:ri!”").tokens == ("ka:ri",)
    assert recogniser.with_grammar(words=["KA:", "ka:ri"]).grammar.words == ("ka:", "ka:ri")


def test_a_run_resumes_after_its_corpus_has_moved(runs, copy):
    config = copy / "stopped/config.yaml"
    config.write_text(config.read_text().replace(str(runs), str(copy / "gone")))
    seqmodels.train(f"out={copy / 'stopped'}", "resume=true", f"data.root={copy / 'corpus'}")
    torch.testing.assert_close(values(copy / "stopped"), values(runs / "whole"), atol=0, rtol=0)
    assert f"lexicon: {copy / 'corpus'}" in config.read_text()


@pytest.mark.parametrize("run", ["stopped", "whole"])
@pytest.mark.parametrize(
    "old, new, change",
    [
        ("split\n", "split\nnew.wav,ka,train\n", r"1 added \(new\)"),
        ("voice00_001.wav,Ka:.,train\n", "", r"1 gone \(voice00_001\)"),
        ("Ka.,test-clean", "Ka:,test-clean", r"1 with other words \(voice00_022\)"),
        ("Ka.,test-clean", "Ka.,valid", "in another split"),
    ],
)
def test_a_run_is_not_resumed_on_other_utterances(copy, run, old, new, change):
    manifest = copy / "corpus/list.csv"
    manifest.write_text(manifest.read_text().replace(old, new))
    with pytest.raises(SeqmodelsError, match=f"utterances have changed: .*{change}"):
        seqmodels.train(f"out={copy / run}", "resume=true", f"data.root={copy / 'corpus'}")


def test_resuming_a_finished_run_whose_model_is_missing_is_an_error(copy):
    (copy / "whole/model.ckpt").unlink()
    with pytest.raises(SeqmodelsError, match="model.ckpt: is gone"):
        seqmodels.train(f"out={copy / 'whole'}", "resume=true")


def test_a_mistyped_out_starts_no_new_run(runs):
    with pytest.raises(SeqmodelsError, match="stoped: contains no run to resume"):
        seqmodels.train(f"out={runs / 'stoped'}", "resume=true")
    with pytest.raises(SeqmodelsError, match="stopped contains this very run"):
        lexicon = f"lexicon={runs / 'corpus/lexicon.txt'}"
        train(runs / "corpus", runs / "stoped", lexicon, "resume=true")
    assert not (runs / "stoped").exists()


def test_a_run_that_is_still_going_cannot_be_resumed(runs, tmp_path):
    def resume():
        with pytest.raises(SeqmodelsError, match="is in use by a run") as refusal:
            seqmodels.train(f"out={tmp_path}", "resume=true")
        refusals.append(refusal)

    refusals = []
    train(runs / "corpus", tmp_path, "resume=true", callbacks=[AfterFirstEpoch(resume)])
    assert refusals and {path.name for path in tmp_path.iterdir()} == {
        *("config.yaml", "logs", "metrics.json", "model.ckpt")
    }


def test_of_two_runs_that_start_together_the_second_is_refused(digits, tmp_path):
    first, second = (RunFolder(str(tmp_path / "run")) for _ in range(2))
    for folder in first, second:
        folder.config_to_run({}, False, False)
    with first, pytest.raises(SeqmodelsError, match="is in use"):
        first.begin({"seed": 1}, digits)
        second.begin({"seed": 2}, digits)
    with second, pytest.raises(SeqmodelsError, match="taken by another run"):
        second.begin({"seed": 2}, digits)
    assert "seed: 1" in first.config.read_text()


@pytest.mark.parametrize(
    "name, cause", [("config.yaml", "is damaged"), ("checkpoints/stage.ckpt", "or delete it")]
)
def test_a_damaged_file_of_a_stopped_run_is_named(copy, name, cause):
    path = copy / "stopped" / name
    path.write_bytes(path.read_bytes()[:60] if path.exists() else b"cut off")
    (copy / "stopped/checkpoints/epoch.ckpt").unlink(missing_ok=True)
    with pytest.raises(SeqmodelsError, match=f"{path.name}: .*{cause}"):
        seqmodels.train(f"out={copy / 'stopped'}", "resume=true")


@pytest.mark.parametrize("first, second", [("ctc", "flat_mmi"), ("flat_mmi", "em")])
def test_a_run_is_not_resumed_with_another_objective(first, second, tmp_path):
    options = "model=neural", f"out={tmp_path}"
    with RunFolder(str(tmp_path)) as folder:
        folder.begin(compose([*options, f"objective={first}"]), synthetic(2, 1))
    compose([*options, f"objective={first}", "resume=true"])
    with pytest.raises(SeqmodelsError, match="was started with another objective"):
        compose([*options, f"objective={second}", "resume=true"])
