#!/bin/sh
# Installs everything into .venv, and runs the checks. Arguments go to pytest: -m '' adds the slow
# tests. PYTHON names another interpreter.
set -e
cd "$(dirname "$0")/.."
"${PYTHON:-python3}" -m venv .venv
. .venv/bin/activate
unset PYTHONDONTWRITEBYTECODE
pip install --quiet --no-compile --editable ".[dev]"
ruff check
ruff format --check
mypy
lint-imports
mkdocs build --strict --quiet
pytest --numprocesses logical --maxprocesses 4 --dist worksteal -m "not slow" "$@"
