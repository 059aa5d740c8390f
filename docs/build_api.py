"""Writes api.md from the docstrings of the public names: `python docs/build_api.py`."""

import ast
import re
from collections.abc import Iterator
from pathlib import Path

DOCS = Path(__file__).resolve().parent
PACKAGE = DOCS.parent / "jaxcp"
SECTIONS = {
    "codes": "Codes",
    "channels": "Channels",
    "components": "Component decoders",
    "postprocessing": "Post-processing",
    "decoding": "Decoding",
    "fitting": "Fitting and training",
    "analysis": "Analysis",
    "simulation": "Simulation",
    "campaigns": "Campaigns",
    "io": "Files",
    "plots": "Plots",
    "backend": "Devices",
}
INTRODUCTION = """# API reference

Every name here is `jaxcp.NAME`. Submodules are internal, and may change. A `key` is a JAX key or
an integer seed. `python docs/build_api.py` makes this page from the docstrings.
"""

Definition = ast.FunctionDef | ast.ClassDef


def _markdown(docstring: str) -> str:
    text = re.sub(r"(?m)^(Args|Attributes|Returns|Raises):\n", r"\1:\n\n", docstring)
    text = re.sub(r"(?m)^    (\w+): ", r"- `\1`: ", text)
    text = re.sub(r"(?m)^ {4,}", "  ", text)
    return re.sub(r"(?ms)^(>>> .*)", r"```pycon\n\1\n```", text)


def _entries(node: Definition, owner: str = "") -> Iterator[str]:
    yield f"{'####' if owner else '###'} `{owner}{node.name}`"
    if isinstance(node, ast.FunctionDef) and "property" not in str(
        list(map(ast.unparse, node.decorator_list))
    ):
        for argument in (each for each in ast.walk(node.args) if isinstance(each, ast.arg)):
            argument.annotation = None
        yield f"`{node.name}({re.sub(r'^self(, )?', '', ast.unparse(node.args))})`"
    yield _markdown(ast.get_docstring(node) or "")
    for member in node.body if isinstance(node, ast.ClassDef) else ():
        if isinstance(member, ast.FunctionDef) and not member.name.startswith("_"):
            yield from _entries(member, f"{node.name}.")


def build() -> str:
    """The text of the page."""
    imports = ast.parse((PACKAGE / "__init__.pyi").read_text(encoding="utf-8")).body
    public = [(i.module or "", i.names[0].name) for i in imports if isinstance(i, ast.ImportFrom)]
    parts = [INTRODUCTION.strip()]
    for layer, title in SECTIONS.items():
        parts.append(f"## {title}")
        for module, name in (pair for pair in public if pair[0].partition(".")[0] == layer):
            source = (PACKAGE / f"{module.replace('.', '/')}.py").read_text(encoding="utf-8")
            for node in ast.parse(source).body:
                if isinstance(node, Definition) and node.name == name:
                    parts += _entries(node)
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    (DOCS / "api.md").write_text(build(), encoding="utf-8")
