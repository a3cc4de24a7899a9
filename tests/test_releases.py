"""Programs and configs written for earlier releases still work. They are read from git history."""

import io
import json
import re
import shlex
import subprocess
import tarfile
from inspect import signature
from pkgutil import resolve_name

import pytest

from seqmodels.base.serialisation import locate
from seqmodels.cli.main import main
from seqmodels.cli.train import compose
from tests.manual import code_of, commands_of, flags_by_command, text_of
from tests.runs import ROOT, shortened, slow_except

FORMAT_1 = "9525ac05e35df55daa24a16fa2d1f4f8926b5ed7"
FORMAT_2 = "919ba28409f143cbaa36c03dad2d7bab1255cf07"
REQUIRED = {
    "features=npy": ["features.analysis.hop=0.01"],
    "data=folder": ["data.root=a"],
    "model=combination": ["model.members=[a,b]"],
}
# The pages of format 2's manual that have Python examples.
PAGES = """
README docs/aligner docs/arrays docs/data docs/decoding docs/extending docs/features
docs/interface docs/pandas docs/terms docs/time_series docs/training docs/models/dtw
docs/models/hmm docs/models/hybrid docs/models/malcom docs/models/mpc docs/models/neural
docs/models/spam
""".split()  # noqa: SIM905
RECIPES = ["ar_hmm", "hybrid_paper", "spam_paper", "mpc", "malcom", "dtw"]

each_release = pytest.mark.parametrize("commit", [FORMAT_1, FORMAT_2], ids=["format1", "format2"])


@pytest.fixture(scope="session")
def release(tmp_path_factory):
    """A function from a release's commit to a folder with its files."""

    def unpack(commit):
        folder = tmp_path_factory.getbasetemp() / commit
        if not folder.exists():
            archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True)
            if archive.returncode:
                pytest.skip(f"needs the git history of {commit:.7}")
            with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
                files.extractall(folder, filter="data")
        return folder

    return unpack


def targets_in(folder):
    configs = "".join(map(text_of, folder.glob("conf/**/*.yaml")))
    return set(re.findall(r"_target_: (seqmodels[\w.]+)", configs))


def keys_of(config, prefix=""):
    for key, value in config.items():
        yield prefix + key
        if isinstance(value, dict):
            yield from keys_of(value, f"{prefix}{key}.")


def test_documented_names_take_the_same_arguments_and_commands_the_same_flags(release):
    folder = release(FORMAT_2)
    surface = json.loads(text_of(folder / "tests/releases/format2/surface.json"))
    targets = targets_in(folder)
    surface["names"]["seqmodels.data.corpora.fsdd"].remove("fallback")  # see CHANGELOG.md
    for name, expected in surface["names"].items():
        found = locate(name) if name in targets else resolve_name(name.replace(":", "."))
        if expected := [argument for argument in expected if argument[0] != "_"]:
            parameters = [p for p in signature(found).parameters.values() if p.name != "self"]
            named = [p for p in parameters if "VAR" not in p.kind.name]
            assert [p.name for p in named[: len(expected)]] == expected, name
            assert all(p.default is not p.empty for p in named[len(expected) :]), name
    for command, flags in surface["flags"].items():
        assert set(flags) <= flags_by_command()[command], command


@each_release
def test_every_config_key_and_target_is_still_known(release, commit):
    import hydra
    from omegaconf import OmegaConf

    folder = release(commit)
    assert all(callable(locate(target)) for target in targets_in(folder))
    for path in folder.glob("conf/*/*.yaml"):
        choice = f"{path.parent.name}={path.stem}"
        overrides = [choice, *REQUIRED.get(choice, [])]
        if choice in ("objective=ctc", "objective=flat_mmi"):
            overrides.append("model=neural")
        with hydra.initialize_config_dir(str(folder / "conf"), version_base="1.3"):
            then = OmegaConf.to_container(hydra.compose("train", overrides), resolve=True)
        assert set(keys_of(then)) - set(keys_of(compose(overrides))) == set(), choice


@pytest.mark.parametrize("page", PAGES)
def test_the_manuals_examples_still_run(release, page, run_example):
    path = release(FORMAT_2) / f"{page}.md"
    run_example(code_of(path), path)


def test_the_manuals_commands_still_compose(release, run_example):
    for page in release(FORMAT_2).glob("**/*.md"):
        for command in commands_of(page):
            chosen = f"model={compose(arguments := shlex.split(command))['model']['name']}"
            assert chosen in arguments or "model=" not in command


@each_release
@pytest.mark.parametrize("name", slow_except("ar_hmm", among=RECIPES))
def test_the_conf_folder_still_trains(release, commit, name, tmp_path):
    own = ["model.units=phones", "objective=mmi"] if name == "ar_hmm" else []
    overrides = shortened(f"model={name}", *own, f"out={tmp_path}", epochs=3)
    main(["train", "--config-path", str(release(commit) / "conf"), *overrides])
    assert json.loads((tmp_path / "metrics.json").read_text())["valid"]["wer"] <= 30
