import json
import re

import pytest

import seqmodels
from seqmodels.cli.main import main
from tests.runs import ROOT, SMALL


def test_the_manuals_class_and_config_make_a_model(digits, tmp_path, monkeypatch):
    blocks = dict(
        re.findall(r"```(\w+)\n(.*?)```", (ROOT / "docs/extending.md").read_text(), re.DOTALL)
    )
    (tmp_path / "model").mkdir()
    (tmp_path / "laplace.py").write_text(blocks["python"])
    (tmp_path / "model/laplace.yaml").write_text(blocks["yaml"])
    monkeypatch.syspath_prepend(tmp_path)
    out = tmp_path / "run"
    main(
        [
            "train",
            "--config-dir",
            str(tmp_path),
            "model=laplace",
            "objective=mmi",
            *SMALL,
            f"out={out}",
        ]
    )
    assert json.loads((out / "metrics.json").read_text())["valid"]["wer"] <= 30
    with pytest.raises(seqmodels.FileError, match="--trust"):
        seqmodels.load(out / "model.ckpt")
    clip = digits.split("train")[0]
    assert seqmodels.load(out / "model.ckpt", trust=True).align(clip.audio, "two").text == "two"
