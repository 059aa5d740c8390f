import re
import runpy
from pathlib import Path

import pytest

import jaxcp
from tests.small import slow

ROOT = Path(__file__).parent.parent
PAGES = {page.name: page for page in sorted([ROOT / "README.md", *ROOT.glob("docs/*.md")])}
BLOCK = re.compile(r"^```(python|sh|toml)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def text_of(name):
    return PAGES[name].read_text(encoding="utf-8")


EXAMPLES = [name for name in PAGES if BLOCK.search(text_of(name))]


@pytest.mark.parametrize("name", [slow(x) if x == "tutorial.md" else x for x in EXAMPLES])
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


def test_every_generated_table_is_there_and_ends_with_a_blank_line():
    for name in PAGES:
        for table in text_of(name).split("<!-- table: ")[1:]:
            assert re.match(r"\w+ -->\n\n(\|.*\|\n){3,}(\n|\Z)", table), (name, table[:30])


def test_the_api_reference_is_current_and_whole():
    assert text_of("api.md") == runpy.run_path(str(ROOT / "docs" / "build_api.py"))["build"]()
    assert all(f"### `{name}`" in text_of("api.md") for name in jaxcp.__all__)
