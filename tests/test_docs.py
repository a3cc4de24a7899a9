"""The manual's examples run, its links lead somewhere, and it lists the whole public surface."""

import re
import shlex
import sys
from types import SimpleNamespace

import pytest
from matplotlib import pyplot

import seqmodels
from seqmodels.cli.main import _parser
from seqmodels.cli.train import compose
from tests.runs import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)


@each_page
def test_the_examples_run(page, manual_folder, monkeypatch):
    monkeypatch.setitem(sys.modules, "my", SimpleNamespace(Network=lambda n, m, width: None))
    text, names = page.read_text(encoding="utf-8"), {"__name__": "example"}
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(compile(block, str(page), "exec"), names)
    pyplot.close("all")
    for command in re.findall(r"^(?:python|torchrun \S+) train\.py ([^#\n]*)", text, re.MULTILINE):
        if "-m" not in command.split():
            compose(shlex.split(command))


@each_page
def test_the_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_one_page_lists_every_public_name_flag_and_key():
    page = (ROOT / "docs/interface.md").read_text(encoding="utf-8")
    commands = _parser()._subparsers._group_actions[0].choices.values()
    flags = {flag for command in commands for flag in command._option_string_actions} - {
        "-h",
        "--help",
    }
    names = [*seqmodels.__all__, *seqmodels.plots.__all__, *flags, *compose([])]
    assert [name for name in names if not re.search(rf"[` ]{name}\b", page)] == []
    assert all(getattr(seqmodels, name) for name in seqmodels.__all__)
