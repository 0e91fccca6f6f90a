#!/usr/bin/env bash
# Builds the manual into build/manual/, and fails on any broken link or docstring.
# `scripts/docs.sh serve` shows it in a browser, and rebuilds it as it changes.
set -euo pipefail
source "$(dirname "${BASH_SOURCE[0]}")/venv.sh"
ensure_venv docs
# ruff, which lays out the signatures, is looked for on the path.
PATH="$venv/bin:$PATH" exec mkdocs "${1:-build}" --config-file "$root/scripts/manual/mkdocs.yml" "${@:2}"
