"""The code in the manual runs, and the reference is complete. The site runs the tutorials."""

import doctest
import inspect
import re

import pytest
from helpers import ROOT, manual_code
from matplotlib import pyplot

import paris_jax as pj

GUIDES = [page for page in sorted(ROOT.glob("docs/*.md")) if page.name != "api.md"]
PUBLIC = {
    name: getattr(module, name)
    for module in (pj, pj.models, pj.distributions, pj.plot)
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}


def run(page):
    names = {"__name__": "manual"}
    exec("\n".join(manual_code(page)), names)
    return names


def test_the_readme_ends_at_the_right_answer(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run("README.md")
    result, truth = names["result"], names["truth"]
    assert result.status.ok and result.settled
    for field in ("phi", "sigma2", "beta2"):
        miss = getattr(result.averaged, field) - getattr(truth, field)
        assert abs(miss) < 3 * getattr(result.standard_errors, field) < getattr(truth, field) / 2


@pytest.mark.integration
@pytest.mark.parametrize("page", list(filter(manual_code, GUIDES)), ids=lambda page: page.name)
def test_a_guide_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run(page)["result"].status.ok


@pytest.mark.integration
@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_of_a_public_name_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = inspect.getdoc(PUBLIC[name])
    example = doctest.DocTestParser().get_doctest(text, run("docs/api.md"), name, None, 0)
    outcome = doctest.DocTestRunner().run(example)
    pyplot.close("all")
    assert outcome.attempted and not outcome.failed


def test_the_reference_lists_every_export_once():
    text = "".join(page.read_text() for page in ROOT.glob("docs/reference/*.md"))
    assert sorted(re.findall(r"^\.\. auto\w+:: (\w+)", text, re.MULTILINE)) == sorted(PUBLIC)
    assert sorted(re.findall(r"^\| `(\w+)` \|", text, re.MULTILINE)) == sorted(PUBLIC)


def test_the_citation_is_of_this_version():
    assert f"\nversion: {pj.__version__}\n" in (ROOT / "docs/CITATION.cff").read_text()
