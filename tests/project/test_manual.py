"""The code in the manual runs, and the reference is complete."""

import re

import pytest
from helpers import ROOT, manual_code

import paris_jax as pj

PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if manual_code(page)
]


@pytest.mark.parametrize(
    "page",
    [PAGES[0], *(pytest.param(page, marks=pytest.mark.slow) for page in PAGES[1:])],
    ids=lambda page: page.name,
)
def test_the_manual_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "manual"}
    exec("\n".join(manual_code(page)), names)
    assert names["result"].status.ok


def test_the_reference_names_every_export():

    text = (ROOT / "docs/api.md").read_text()
    names = [
        name for module in (pj, pj.models, pj.distributions, pj.plot) for name in module.__all__
    ]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", text)] == []
