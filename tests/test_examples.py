"""Every example in the README, the docs and the notebooks."""

import re
import shlex
from operator import attrgetter

import nbclient
import nbformat
import pytest
from answers import ROOT

import rpf_opt
from rpf_opt.cli import main

PAGES = [ROOT / "README.md", ROOT / "models" / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# A csv block names the file that later examples read. A text block takes minutes, and is not run.
BLOCK = re.compile(r"^```(python|sh|csv) ?(\S*)\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
@pytest.mark.usefixtures("own_solver_names")
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(), {"__name__": "__main__"}
    for language, file, code in BLOCK.findall(text):
        if language == "csv":
            (tmp_path / file).write_text(code)
        elif language == "python":
            exec(compile(code, page.name, "exec"), names)
        else:
            for words in (shlex.split(line, comments=True) for line in code.splitlines()):
                assert words[:1] != ["rpf-opt"] or main(words[1:]) == 0, words


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_to_a_file_and_a_heading(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor.startswith("rpf_opt."):  # the reference makes a heading for each name and method
            assert target.name == "reference.md" and anchor.split(".")[1] in rpf_opt.__all__
            assert attrgetter(anchor.removeprefix("rpf_opt."))(rpf_opt).__doc__
        elif anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]


@pytest.mark.parametrize(
    "path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem
)
def test_notebook_runs_and_ends_with_a_picture(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    saved = nbformat.read(path, as_version=4)
    assert "image/png" in saved.cells[-1].outputs[-1].data
    fresh = nbclient.execute(saved, cwd=tmp_path, timeout=300)
    assert "image/png" in fresh.cells[-1].outputs[-1].data
