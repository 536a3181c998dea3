# Each target that needs packages sets up a virtual environment of its own.
# Python 3.14 is preferred: test-all, test-gpu, lint and peers need libraries without 3.15 builds.
PYTHON ?= $(or $(shell .ci/find-python 3.14 3.15),$(error Install Python 3.14 or 3.15, or set PYTHON))
PLUGINS := plugins/accelplug-optimal plugins/accelplug-dask
UNTUNED := env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE
# With worksteal, adjacent tests run in one process and reuse its compiled kernels.
PYTEST := -m pytest -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-gpu test-all lint docs bench dashboard peers peers-gpu clean

demo: .venv/demo/ready
	.venv/demo/bin/accelplug compare

test: .venv/test/ready
	.venv/test/bin/python $(PYTEST)

# On a real GPU if there is one, and otherwise on the simulated device.
test-gpu: .venv/gpu/ready
	.venv/gpu/bin/python $(PYTEST) --backends cupy --no-skips tests
	.venv/gpu/bin/python -m pytest -p tests.simulator plugins/accelplug-optimal/tests/test_conformance.py

test-all: .venv/all/ready
	.venv/all/bin/python $(PYTEST) --backends numpy,strict,strict-float32,torch,jax --no-skips
	for plugin in $(PLUGINS); do .venv/all/bin/python -m pytest $$plugin || exit 1; done
	.venv/all/bin/python $(PYTEST) docs/test_examples.py

lint: .venv/all/ready
	.venv/all/bin/ruff check .
	.venv/all/bin/ruff format --check .
	.venv/all/bin/mypy

docs: .venv/docs/ready
	.venv/docs/bin/mkdocs build --strict

# BENCH takes the flags of `accelplug bench`.
bench: .venv/bench/ready
	$(UNTUNED) .venv/bench/bin/accelplug bench --output .asv/dashboard $(BENCH)

dashboard: .venv/bench/ready
	.venv/bench/bin/accelplug bench --publish-only --output .asv/dashboard

peers: .venv/peers/ready
	$(UNTUNED) .venv/peers/bin/python -m benchmarks.peers $(PEERS)

peers-gpu: .venv/peers-gpu/ready
	$(UNTUNED) .venv/peers-gpu/bin/python -m benchmarks.gpu $(PEERS)

clean:
	rm -rf .venv site

# CuPy needs CUDA's libraries beside it only where there is a driver to use them.
HAS_GPU := $(shell command -v nvidia-smi)
INSTALL_demo := -e .
INSTALL_test := -e ".[test]"
INSTALL_gpu := -e ".[test-gpu]" $(if $(HAS_GPU),"cupy-cuda13x[ctk]") -e plugins/accelplug-optimal
INSTALL_all := -e ".[test-all,lint]" $(addprefix -e ,$(PLUGINS))
INSTALL_docs := -e ".[docs]"
# torch pins a cuBLAS that conflicts with the cuda13 extra, so here CuPy uses torch's CUDA libraries.
INSTALL_bench := -e ".[bench,jax,torch]" -e plugins/accelplug-optimal \
	$(if $(HAS_GPU),cupy-cuda13x "cuda-toolkit[curand]")
INSTALL_peers := -e ".[peers]" -e plugins/accelplug-dask
INSTALL_peers-gpu := -e ".[cuda13,jax]" "jax[cuda13]" optax sigpy

.venv/%/ready: pyproject.toml $(addsuffix /pyproject.toml,$(PLUGINS))
	"$(PYTHON)" -m venv --clear .venv/$*
	.venv/$*/bin/python -m pip install --quiet $(INSTALL_$*)
	touch $@
