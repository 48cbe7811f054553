#!/usr/bin/env bash
# This script runs some tests with the lowest version of each dependency that pyproject.toml allows.
# It installs them in a temporary environment, which needs about 7 GB of disk.
set -euo pipefail
cd "$(dirname "$0")/.."
env=$(mktemp -d)
trap 'rm -rf "$env"' EXIT
python3 -m venv "$env"
lowest=$(python3 -c '
import tomllib
for line in tomllib.load(open("pyproject.toml", "rb"))["project"]["dependencies"]:
    print(line.split(",")[0].replace(">=", "=="))')
"$env/bin/pip" install --quiet $lowest pytest hypothesis .
"$env/bin/pytest" tests/{io/test_release,model/test_pairs,cli/test_sweeps}.py \
    tests/solvers/lagrangian/test_spline_networks.py \
    -k "not stopped_sweep and not raises and not submitit"
