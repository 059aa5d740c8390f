import importlib
import json
import re
import shutil
from pathlib import Path

import nbclient
import nbformat
import pytest

import jaxcp
from docs import write_api
from experiments.__main__ import MAKE_PACKAGE_DATA, OTHERS, PAPER
from experiments.common import RESULTS, Run
from tests.test_experiments import refuse_to_measure

ROOT = Path(__file__).parent.parent
PAGES = {page.name: page for page in sorted([ROOT / "README.md", *ROOT.glob("docs/*.md")])}
BLOCK = re.compile(r"^```(python|sh|toml)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def anchor_of(heading):
    return "-".join(re.sub(r"[^\w\s-]", "", heading).lower().split())


def text_of(name):
    return PAGES[name].read_text(encoding="utf-8")


EXAMPLES = [name for name in PAGES if BLOCK.search(text_of(name))]


@pytest.mark.parametrize("name", EXAMPLES)
def test_examples_run(name, cli):
    names = {}
    for language, source in BLOCK.findall(text_of(name)):
        if language == "python":
            exec(source, names)
        elif language == "toml":
            Path(source.splitlines()[0].lstrip("# ")).write_text(source)
        else:
            for line in source.splitlines():
                outcome = cli(line.removeprefix("jaxcp "))
                assert outcome.status == 0, (line, outcome.err)


def test_links_lead_somewhere():
    for name, page in PAGES.items():
        for target in re.findall(r"\]\(([^)#:]+)[)#]", text_of(name)):
            assert (page.parent / target).exists(), (name, target)


def test_links_to_sections_lead_to_a_heading():
    for name in PAGES:
        for page, section in re.findall(r"\]\((?:docs/)?([\w-]+\.md)?#([\w-]+)\)", text_of(name)):
            headings = re.findall(r"(?m)^#+ (.*)", text_of(page or name))
            assert section in map(anchor_of, headings), (name, page, section)


def test_every_generated_table_is_there_and_ends_with_a_blank_line():
    for name in PAGES:
        for table in text_of(name).split("<!-- table: ")[1:]:
            assert re.match(r"\w+ -->\n\n(\|.*\|\n){3,}(\n|\Z)", table), (name, table[:30])


def test_the_api_reference_is_that_of_the_docstrings():
    assert text_of("api.md") == write_api.page(), "Run python docs/write_api.py."
    assert sorted(re.findall(r"(?m)^### (\w+)$", text_of("api.md"))) == sorted(jaxcp.__all__)


def test_every_table_is_what_its_stored_result_gives(tmp_path, monkeypatch):
    shutil.copytree(RESULTS, tmp_path / "results")
    refuse_to_measure(monkeypatch)
    for name in ("plot_curves", "plot_schedules"):
        monkeypatch.setattr(jaxcp, name, lambda *args, **options: None)
    run = Run(tmp_path / "results")
    for name in PAPER + OTHERS:
        if name not in MAKE_PACKAGE_DATA:
            importlib.import_module(f"experiments.{name}").main(run)
    for name, (header, *rows) in json.loads((RESULTS / "timings.json").read_text()).items():
        run.table(name, header, rows)
    for page in PAGES:
        for name, table in re.findall(r"<!-- table: (\w+) -->\n\n((?:\|.*\n)+)", text_of(page)):
            assert table == run.tables[name], (page, name)


@pytest.mark.slow
def test_the_notebook_runs(tmp_path):
    notebook = nbformat.read(ROOT / "docs" / "quickstart.ipynb", as_version=4)
    nbclient.execute(notebook, cwd=tmp_path)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert any("image/png" in output.get("data", ()) for output in outputs)
    assert any("tpu form" in output.get("text", "") for output in outputs)
