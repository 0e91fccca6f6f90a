#!/usr/bin/env bash
# Runs `pytest ARGS`, installing what it needs into .venv/ first.
set -euo pipefail
source "$(dirname "${BASH_SOURCE[0]}")/venv.sh"
ensure_venv dev
cd "$root"
# The tests' tensors are small, so processes gain more than threads.
OMP_NUM_THREADS=1 exec "$venv/bin/python" -m pytest -n auto --maxprocesses 4 --dist worksteal "$@"
