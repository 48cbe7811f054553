PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/pip install --disable-pip-version-check

.PHONY: run quick test lint docs env gpu gpu-tests gpu-benchmark

run: .venv/.installed
	$(BIN)/mfsolve problem=systemic net=deepset N=1000

quick: .venv/.ready
	$(BIN)/pytest -n 2 --dist worksteal -m "not slow"

test: .venv/.ready
	$(BIN)/pytest -n 2 --dist worksteal

lint: .venv/.ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: .venv/.ready
	$(BIN)/mkdocs build

env: .venv/.ready

# These install nothing. They use .venv if it is there, and each part ends within 8 minutes.
DEVICE ?= cuda
RESULTS ?= outputs/gpu
GPU_PYTHON ?= $(firstword $(wildcard $(BIN)/python) $(PYTHON))

gpu:
	$(MAKE) --keep-going --jobs=1 gpu-tests gpu-benchmark

gpu-tests: SHELL := bash
gpu-tests:
	mkdir -p "$(RESULTS)"
	set -o pipefail; MFSOLVE_TEST_DEVICE=$(DEVICE) timeout --foreground -s INT -k 15 450 \
		$(GPU_PYTHON) -u -m pytest -v -m gpu tests/core/test_gpu_jobs.py tests/core/test_replay.py 2>&1 \
		| tee "$(RESULTS)/tests.log"

gpu-benchmark:
	$(GPU_PYTHON) -u benchmarks/gpu.py --device $(DEVICE) --output "$(RESULTS)/benchmark.csv" $(JOBS)

# A PyTorch that is already in .venv stays, whatever its build.
.venv/.installed: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	@$(BIN)/pip show --quiet torch 2>/dev/null || { \
		echo "Fetching PyTorch, which with CUDA takes several GB. For another build, stop now,"; \
		echo "install it with $(BIN)/pip, and run make again."; \
		$(PIP) -c constraints.txt torch; }
	$(PIP) --quiet -e .
	$(BIN)/python -m compileall -q meanfield_cli
	touch $@

.venv/.ready: .venv/.installed
	$(PIP) --quiet -e ".[dev]"
	touch $@
