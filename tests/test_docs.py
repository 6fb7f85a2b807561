"""Holds the settings, the sample INI, the manual and the code together."""

import re
import subprocess
import sys
from dataclasses import fields, replace
from functools import cache

import pytest
from docutils.core import publish_doctree

from awl_milter.settings.declared import SECTIONS, Config
from awl_milter.settings.ini import load_config
from docs import generate
from tests.support.process import BIN, ROOT, call

PAGES = [ROOT / "README.rst", *sorted(ROOT.glob("docs/*.rst"))]


def test_generated_files_are_fresh():
    # The completion scripts' text depends on click's version; test_service.py tries them instead.
    made = {path: text for path, text in generate.files().items() if "completion" not in path}
    assert [path for path, text in made.items() if (ROOT / path).read_text() != text] == [], "run docs/generate.py"


def test_the_sample_ini_gives_the_defaults():
    sample = load_config(str(ROOT / "conf/awl-milter.ini"))
    assert replace(sample, path=None) == Config(store=replace(Config().store, url=generate.SERVICE_STORE))


def test_every_option_is_a_setting():
    config = Config()
    homes = {
        "score": config.policy.score,
        **{name: home for name, home in vars(config).items() if name not in ("path", "sources")},
    }
    options = {(name, field.name) for name, home in homes.items() for field in fields(home)} - {("policy", "score")}
    declared = {(setting.home, setting.name) for settings in SECTIONS.values() for setting in settings}
    assert declared ^ options == {("store", "password_file")}


@cache
def rendered(page):
    return publish_doctree(page.read_text(), source_path=str(page), settings_overrides={"halt_level": 2})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_renders_and_its_links_lead_somewhere(page):
    rendered(page)
    for file, section in re.findall(r"<([^>:#\s]+)#?([\w-]*)>`_", page.read_text()):
        assert (page.parent / file).exists(), file
        assert not section or section in rendered(page.parent / file).ids, f"{file}#{section}"
    assert page.name == "README.rst" or f"docs/{page.name}" in PAGES[0].read_text()


def test_the_readme_shows_the_examples_real_output():
    output = call(BIN / "awl-milter", "replay", "examples", cwd=ROOT)
    assert "".join(f"    {line}\n" for line in output.splitlines()) in PAGES[0].read_text()


def test_the_librarys_example_prints_what_it_says(tmp_path):
    block = (ROOT / "docs/library.rst").read_text().partition(".. code:: python\n")[2].partition("\n\nThe ")[0]
    code = "\n".join(line[4:] for line in block.splitlines())
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    assert printed.splitlines() == re.findall(r"# prints (.*)", code) != []
