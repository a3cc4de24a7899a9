"""Public docstrings describe every argument, and the examples in all docstrings run."""

import doctest
import inspect
import re
from importlib import import_module
from pkgutil import resolve_name

import pytest
import torch

import seqmodels
from tests.manual import text_of
from tests.runs import ROOT

WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts)
    for path in sorted((ROOT / "seqmodels").rglob("*.py"))
    if ">>> " in text_of(path)
]


def reference_names():
    """The dotted name of everything that the API reference lists."""
    pages = "".join(map(text_of, (ROOT / "docs/reference").glob("*.md")))
    for name, members in re.findall(
        r"^::: (\S+)\n(?: +options:\n +members: (?:&listed )?\[(.*)\])?", pages, re.M
    ):
        yield name
        yield from (f"{name}.{member}" for member in members.replace(",", " ").split())


def config_targets():
    """What the config files name. Their keyword arguments are config keys."""
    configs = "".join(map(text_of, (ROOT / "conf").rglob("*.yaml")))
    return re.findall(r"_target_: (seqmodels[\w.]+)", configs)


def test_the_reference_lists_every_top_level_name():
    exported = {f"seqmodels.{name}" for name in seqmodels.__all__} - {"seqmodels.plots"}
    assert exported - set(reference_names()) == set()


@pytest.mark.parametrize("name", sorted({*reference_names(), *config_targets()}))
def test_a_public_docstring_describes_every_argument(name):
    found = resolve_name(name)
    if not callable(found) or (inspect.isclass(found) and found.__init__ is ValueError.__init__):
        return
    docstring = inspect.cleandoc(found.__doc__ or "")
    if getattr(found, "__init__", None) is torch.nn.Module.__init__:
        assert found.__doc__  # a base class with no arguments of its own
        return
    described = set(re.findall(r"^ +\**(\w+):", docstring, re.M))
    assert docstring
    assert set(inspect.signature(found).parameters) - {"self", "stage"} - described == set()


@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_the_examples_give_what_they_show(module, request, tmp_path, monkeypatch):
    """They may open model.ckpt, a recogniser of synthetic digits, and clip.wav, a "seven"."""
    module = import_module(module)
    monkeypatch.chdir(tmp_path)
    if re.search(r">>> .*(model\.ckpt|clip\.wav)", inspect.getsource(module)):
        request.getfixturevalue("run_example")
    failed, attempted = doctest.testmod(module, optionflags=doctest.ELLIPSIS)
    assert attempted and not failed
