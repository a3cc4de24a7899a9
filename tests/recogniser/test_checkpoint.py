import json
from functools import reduce
from pathlib import Path

import pytest
import torch

import seqmodels
from seqmodels.base.errors import FileError
from seqmodels.recogniser.checkpoint import FORMAT_VERSION
from tests.checkpoints.make import ARRAY_MODELS, class_of

STORED = Path(__file__).parents[1] / "checkpoints"


def stored(suffix):
    paths = sorted(STORED.glob(f"format*/*{suffix}"))
    return pytest.mark.parametrize("path", paths, ids=lambda p: f"{p.parent.name}-{p.stem}")


def result_of(path):
    return json.loads((path.parent / "expected.json").read_text())[path.stem]


def test_every_format_has_its_stored_files():
    for version in range(1, FORMAT_VERSION + 1):
        content = torch.load(STORED / f"format{version}/hmm.ckpt", weights_only=True)
        assert content["seqmodels_format"] == version


@stored(".ckpt")
def test_a_stored_checkpoint_still_gives_its_result(path):
    result, expected = seqmodels.load(path).transcribe(STORED / "seven.wav"), result_of(path)
    assert result.text == expected["text"]
    assert result.score == pytest.approx(expected["score"], rel=1e-3, abs=1e-2)


@stored(".pt")
def test_a_stored_array_model_still_gives_its_score(path):
    score = class_of(path.stem).load(path).log_prob(ARRAY_MODELS[path.stem][1][::2])
    assert float(score) == pytest.approx(result_of(path)["score"], rel=1e-4)


def test_a_damaged_foreign_or_newer_file_gets_a_clear_error(digit_run, tmp_path):
    good, path = (digit_run / "model.ckpt").read_bytes(), tmp_path / "bad.ckpt"
    middle = good.index(
        bytes(seqmodels.load(digit_run / "model.ckpt").model.emission.means.detach().numpy())[:64]
    )
    for data in (
        b"",
        b"hello",
        good[: len(good) // 2],
        good[:middle] + b"\x01\x02\x03" + good[middle + 3 :],
    ):
        path.write_bytes(data)
        with pytest.raises(FileError, match="bad.ckpt: is damaged"):
            seqmodels.load(path)
    content = torch.load(digit_run / "model.ckpt", weights_only=True)
    for other, message in (
        ({"state_dict": {}}, "not a seqmodels checkpoint"),
        ({**content, "seqmodels_format": 99}, "format 99.*upgrade"),
        ({**content, "state_dict": {}}, "is damaged"),
    ):
        torch.save(other, path)
        with pytest.raises(FileError, match=message):
            seqmodels.load(path)


@pytest.mark.parametrize(
    "target",
    [
        "collections.Counter",
        "seqmodels.base.serialisation.locate",
        "seqmodels.recogniser.checkpoint.Any",
    ],
)
def test_an_untrusted_checkpoint_builds_only_seqmodels_classes(target, digit_run, tmp_path):
    content = torch.load(digit_run / "model.ckpt", weights_only=True)
    content["hyper_parameters"]["recogniser"]["weights"] = {"_part_": target}
    torch.save(content, tmp_path / "foreign.ckpt")
    with pytest.raises(FileError, match="not a part of seqmodels"):
        seqmodels.load(tmp_path / "foreign.ckpt")
    if target == "collections.Counter":
        assert seqmodels.load(tmp_path / "foreign.ckpt", trust=True).weights == {}


@pytest.mark.parametrize(
    "place, value, sign",
    [
        ("model.emission.n_components", 10**9, "n_components is 1000000000"),
        ("model.emission.n_columns", 4000, "size mismatch|for Recogniser"),
        ("model.topology.n_states", 10**8, "n_states"),
        ("model.topology.n_states", 5, "states, but scores 63"),
        ("model.front_end.analysis.window", 1e6, "window"),
        ("weights.lm_weight", float("nan"), "lm_weight is nan"),
        ("grammar", None, "no grammar"),
        ("lexicon", None, "no lexicon"),
        ("model.emission.means", float("nan"), "means contains NaN"),
        ("model.front_end.gain", float("inf"), "infinity"),
        ("adaptation.model.emission.means", float("inf"), "means contains NaN or inf"),
    ],
)
def test_a_checkpoint_with_implausible_content_is_reported_as_damaged(place, value, sign, tmp_path):
    content = torch.load(STORED / "format1/ar_hmm.ckpt", weights_only=True)
    *parents, key = place.split(".")
    if key in ("means", "gain"):
        content["state_dict"][f"recogniser.{place}"][3] = value
    else:
        reduce(dict.get, parents, content["hyper_parameters"]["recogniser"])[key] = value
    torch.save(content, tmp_path / "bad.ckpt")
    with pytest.raises(FileError, match=f"bad.ckpt: is damaged.*({sign})"):
        seqmodels.load(tmp_path / "bad.ckpt")


def test_sizes_whose_product_is_absurd_are_refused_before_they_are_allocated(tmp_path):
    content = torch.load(STORED / "format1/hmm.ckpt", weights_only=True)
    emission = content["hyper_parameters"]["recogniser"]["model"]["emission"]
    emission |= dict.fromkeys(["n_columns", "n_components", "n_features"], 4000)
    torch.save(content, tmp_path / "bad.ckpt")
    with pytest.raises(FileError, match="is damaged .it describes 64,000,000,000 values"):
        seqmodels.load(tmp_path / "bad.ckpt")
