#!/bin/sh
# Runs the tests marked `newest` on the newest Python and JAX, which most users get. Arguments go
# to pytest: -m '' runs every test. NEWEST_PYTHON names the interpreter; without it, micromamba
# takes one from conda-forge.
set -e
VERSION=3.14  # the newest for which every dependency has wheels; h5py has none for 3.15
cd "$(dirname "$0")/.."
if [ -z "$NEWEST_PYTHON" ]; then
    if ! command -v micromamba >/dev/null; then
        echo "tests/newest.sh needs micromamba, or NEWEST_PYTHON=/path/to/python." >&2
        exit 1
    fi
    NEWEST_PYTHON=.venv-newest/python/bin/python
    [ -x "$NEWEST_PYTHON" ] ||
        micromamba create --quiet --yes --prefix "$PWD/.venv-newest/python" -c conda-forge \
            "python=$VERSION"
fi
"$NEWEST_PYTHON" -m venv .venv-newest/packages
. .venv-newest/packages/bin/activate
unset PYTHONDONTWRITEBYTECODE
pip install --quiet --no-compile --upgrade jax --editable ".[test]"
python -c "import platform, jax; print('Python', platform.python_version(), 'JAX', jax.__version__)"
pytest --numprocesses logical --maxprocesses 4 --dist worksteal -m "newest and not slow" "$@"
