#!/usr/bin/env bash
# Runs `pytest ARGS` with the oldest versions that pyproject.toml allows, in build/floors/.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
"${PYTHON:-python3}" -m venv build/floors
build/floors/bin/python - >build/floors/pins.txt <<'END'
import tomllib
project = tomllib.load(open("pyproject.toml", "rb"))["project"]
for each in project["dependencies"] + project["optional-dependencies"]["dask"]:
    print(each.partition(",")[0].replace(">=", "=="))
END
build/floors/bin/pip install --quiet --constraint build/floors/pins.txt \
    --editable ".[dask]" pytest pytest-xdist hypothesis h5netcdf ipykernel
OMP_NUM_THREADS=1 exec build/floors/bin/python -m pytest -n auto --maxprocesses 4 "$@"
