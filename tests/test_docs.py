"""The manual's examples run, its links lead somewhere, and it lists the whole public surface."""

import re
import shlex

import pytest

import seqmodels
from seqmodels.cli.train import compose
from tests.manual import INTERFACE, PAGES, code_of, commands_of, flags_by_command, text_of

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)


@each_page
def test_the_examples_run(page, run_example):
    run_example(code_of(page), page)
    for command in commands_of(page):
        compose(shlex.split(command))


@each_page
def test_the_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!http|#)([^)#]+)", text_of(page))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_one_page_lists_every_public_name_flag_and_key():
    page = text_of(INTERFACE)
    flags = set().union(*flags_by_command().values())
    names = [*seqmodels.__all__, *seqmodels.plots.__all__, *flags, *compose([])]
    assert [name for name in names if not re.search(rf"[` ]{name}\b", page)] == []
    assert all(getattr(seqmodels, name) for name in seqmodels.__all__)
