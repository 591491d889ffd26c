PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow lint docs bench gpu-cost gpu-check

demo: $(VENV)/.demo
	$(BIN)/python -m experiments.demo

test: $(VENV)/.dev
	$(BIN)/python -m pytest -n 2 --dist worksteal --all-extras

test-slow: $(VENV)/.dev
	$(BIN)/python -m pytest -n 2 --dist worksteal --all-extras -m slow

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.docs
	$(BIN)/python docs/generate.py
	$(BIN)/python docs/examples.py $(ONLY)
	$(BIN)/mkdocs build --strict --quiet

bench: $(VENV)/.experiments
	$(BIN)/python -m experiments.bench $(ONLY)

# XLA's GPU compiler needs no GPU. It lives apart, so that no other target loads it.
gpu-cost: $(VENV)/.experiments $(VENV)/cuda
	PYTHONPATH=$(VENV)/cuda $(BIN)/python -m experiments.gpu.cost $(ONLY)

# JAX for the accelerator: cuda, cuda12 or tpu. `make gpu-check DEVICE=` uses simulated devices.
DEVICE ?= cuda
gpu-check: $(VENV)/.experiments $(addprefix $(VENV)/.,$(DEVICE))
	$(BIN)/python -m experiments.gpu.check $(if $(DEVICE),,--cpu) $(ONLY)

$(VENV)/cuda: $(VENV)/.experiments
	V=$$($(BIN)/python -c 'import jaxlib; print(jaxlib.__version__)'); \
	$(BIN)/python -m pip install --quiet --upgrade --no-deps --target $@ \
		jax-cuda12-plugin==$$V jax-cuda12-pjrt==$$V nvidia-cuda-nvcc-cu12

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra, so that a target installs only what it needs.
.PRECIOUS: $(VENV)/.%
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
