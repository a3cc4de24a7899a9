"""What a release offered still works. `releases/` holds its names, examples and conf/ folder."""

import inspect
import json
import shlex
from importlib import import_module

import pytest
from matplotlib import pyplot

from seqmodels.cli.main import _parser, main
from seqmodels.cli.train import compose
from tests.runs import ROOT, shortened

RELEASE = ROOT / "tests/releases/format1"
SURFACE = json.loads((RELEASE / "surface.json").read_text())
CHOICES = [f"{path.parent.name}={path.stem}" for path in sorted(RELEASE.glob("conf/*/*.yaml"))]
REQUIRED = {"data=folder": ["data.root=a"], "model=combination": ["model.members=[a,b]"]}


def keys_of(config, prefix=""):
    for key, value in config.items():
        yield prefix + key
        if isinstance(value, dict):
            yield from keys_of(value, f"{prefix}{key}.")


def test_every_name_imports_and_takes_its_arguments_in_their_order():
    for name, expected in SURFACE["names"].items():
        path, _, member = name.partition(":")
        module, _, attribute = path.rpartition(".")
        found = getattr(import_module(module), attribute)
        found = getattr(found, member) if member else found
        if expected:
            parameters = inspect.signature(found).parameters
            assert [key for key in parameters if key in expected] == expected, name
            added = list(parameters.values())[list(parameters).index(expected[0]) :]
            assert [p.name for p in added[: len(expected)]] == expected, name
            optional = (p.default is not p.empty or "VAR" in p.kind.name for p in added)
            assert all(list(optional)[len(expected) :]), name


def test_every_command_keeps_its_flags():
    commands = _parser()._subparsers._group_actions[0].choices
    for name, flags in SURFACE["flags"].items():
        assert set(flags) <= set(commands[name]._option_string_actions), name


@pytest.mark.parametrize("choice", CHOICES)
def test_every_config_key_is_still_there(choice):
    import hydra
    from omegaconf import OmegaConf

    overrides = [choice, *REQUIRED.get(choice, [])]
    with hydra.initialize_config_dir(str(RELEASE / "conf"), version_base="1.3"):
        then = OmegaConf.to_container(hydra.compose("train", overrides), resolve=True)
    assert set(keys_of(then)) - set(keys_of(compose(overrides))) == set()


def test_the_manuals_commands_still_compose(tmp_path, monkeypatch):
    (tmp_path / "my.py").write_text("def Network(n_inputs, n_outputs, width): ...")
    monkeypatch.syspath_prepend(tmp_path)
    for command in SURFACE["commands"]:
        arguments = shlex.split(command)
        assert f"model={compose(arguments)['model']['name']}" in arguments


@pytest.mark.parametrize("path", sorted(RELEASE.glob("examples/*.txt")), ids=lambda path: path.stem)
def test_the_manuals_examples_still_run(path, manual_folder):
    exec(compile(path.read_text(encoding="utf-8"), str(path), "exec"), {"__name__": "example"})
    pyplot.close("all")


@pytest.mark.parametrize("name", ["ar_hmm", "hybrid_paper", "spam_paper", "mpc", "malcom", "dtw"])
def test_the_conf_folder_still_trains(name, tmp_path):
    own = ["model.units=phones", "objective=mmi"] if name == "ar_hmm" else []
    overrides = shortened(f"model={name}", *own, f"out={tmp_path}", epochs=3)
    main(["train", "--config-path", str(RELEASE / "conf"), *overrides])
    assert json.loads((tmp_path / "metrics.json").read_text())["valid"]["wer"] <= 30
