"""What each release offered still works. `releases/` holds its names, examples and conf/ folder."""

import inspect
import json
import shlex

import pytest

from seqmodels.cli.conf import CONF
from seqmodels.cli.main import main
from seqmodels.cli.train import compose
from tests.manual import PAGES, code_of, flags_by_command, text_of
from tests.releases.make import find
from tests.runs import ROOT, shortened

HOME = ROOT / "tests/releases"
REQUIRED = {"data=folder": ["data.root=a"], "model=combination": ["model.members=[a,b]"]}


def each(name, paths):
    return pytest.mark.parametrize(name, sorted(paths), ids=lambda p: str(p.relative_to(HOME)))


def files_of(conf):
    return {path.relative_to(conf): text_of(path) for path in conf.rglob("*.yaml")}


def keys_of(config, prefix=""):
    for key, value in config.items():
        yield prefix + key
        if isinstance(value, dict):
            yield from keys_of(value, f"{prefix}{key}.")


each_surface = each("surface", HOME.glob("*/surface.json"))
# Other tests run whatever is still word for word in the manual or in conf/.
PRESENT_EXAMPLES = set(map(code_of, PAGES))
OLD_EXAMPLES = [p for p in HOME.glob("*/examples/*.txt") if text_of(p) not in PRESENT_EXAMPLES]
OLD_CONFS = [conf for conf in HOME.glob("*/conf") if files_of(conf) != files_of(CONF)]


@each_surface
def test_every_name_imports_and_takes_its_arguments_in_their_order(surface):
    for name, expected in json.loads(text_of(surface))["names"].items():
        found = find(name)
        if expected:
            parameters = inspect.signature(found).parameters
            assert [key for key in parameters if key in expected] == expected, name
            added = list(parameters.values())[list(parameters).index(expected[0]) :]
            assert [p.name for p in added[: len(expected)]] == expected, name
            optional = (p.default is not p.empty or "VAR" in p.kind.name for p in added)
            assert all(list(optional)[len(expected) :]), name


@each_surface
def test_every_command_keeps_its_flags(surface):
    present = flags_by_command()
    for name, flags in json.loads(text_of(surface))["flags"].items():
        assert set(flags) <= present[name], name


@each("path", (path for conf in OLD_CONFS for path in conf.glob("*/*.yaml")))
def test_every_config_key_is_still_there(path):
    import hydra
    from omegaconf import OmegaConf

    choice = f"{path.parent.name}={path.stem}"
    overrides = [choice, *REQUIRED.get(choice, [])]
    with hydra.initialize_config_dir(str(path.parents[1]), version_base="1.3"):
        then = OmegaConf.to_container(hydra.compose("train", overrides), resolve=True)
    assert set(keys_of(then)) - set(keys_of(compose(overrides))) == set()


@each_surface
def test_the_manuals_commands_still_compose(surface, tmp_path, monkeypatch):
    (tmp_path / "my.py").write_text("def Network(n_inputs, n_outputs, width): ...")
    monkeypatch.syspath_prepend(tmp_path)
    for command in json.loads(text_of(surface))["commands"]:
        arguments = shlex.split(command)
        chosen = f"model={compose(arguments)['model']['name']}"
        assert chosen in arguments or "model=" not in command


@each("path", OLD_EXAMPLES)
def test_the_manuals_examples_still_run(path, run_example):
    run_example(text_of(path), path)


@each("conf", OLD_CONFS)
@pytest.mark.parametrize("name", ["ar_hmm", "hybrid_paper", "spam_paper", "mpc", "malcom", "dtw"])
def test_the_conf_folder_still_trains(conf, name, tmp_path):
    own = ["model.units=phones", "objective=mmi"] if name == "ar_hmm" else []
    overrides = shortened(f"model={name}", *own, f"out={tmp_path}", epochs=3)
    main(["train", "--config-path", str(conf), *overrides])
    assert json.loads((tmp_path / "metrics.json").read_text())["valid"]["wer"] <= 30
