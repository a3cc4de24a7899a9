"""The manual's pages, the code and commands on them, and the flags that they must list."""

import re

from seqmodels.cli.main import _parser
from tests.runs import ROOT

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").rglob("*.md"))]


def text_of(page):
    return page.read_text(encoding="utf-8")


def code_of(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", text_of(page), re.DOTALL))


def commands_of(page):
    """The overrides of each single run of train.py."""
    found = re.findall(r"^(?:python|torchrun \S+) train\.py ([^#\n]*)", text_of(page), re.MULTILINE)
    return [command.strip() for command in found if "-m" not in command.split()]


def flags_by_command():
    commands = _parser()._subparsers._group_actions[0].choices
    return {
        name: set(own._option_string_actions) - {"-h", "--help"} for name, own in commands.items()
    }
