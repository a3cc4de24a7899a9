"""The manual's examples run, its links lead somewhere, and it lists every flag and key."""

import re
import shlex

import pytest

from seqmodels.cli.train import compose
from tests.manual import PAGES, code_of, commands_of, flags_by_command, text_of
from tests.runs import ROOT

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda p: f"{p.parent.name}-{p.stem}")


@each_page
def test_the_examples_run(page, run_example):
    run_example(code_of(page), page)
    for command in commands_of(page):
        compose(shlex.split(command))


@each_page
def test_the_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!http|#)([^)#]+)", text_of(page))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@each_page
def test_the_source_files_that_it_names_exist(page):
    paths = re.findall(
        r"(?<![\w/.])(?:seqmodels|conf|scripts|tests|notebooks)/[\w/.]*\w", text_of(page)
    )
    assert [path for path in paths if not (ROOT / path).exists()] == []


def test_the_reference_lists_every_flag_and_key():
    commands, config = (text_of(ROOT / f"docs/reference/{n}.md") for n in ("commands", "config"))
    flags = set().union(*flags_by_command().values())
    assert [flag for flag in flags if f"`{flag}`" not in commands] == []
    assert [key for key in compose([]) if not re.search(rf"`{key}\b", config)] == []
