# Every target sets up $(VENV) first. PETSC=existing|debian|source|none forces an install route.
# make paper [FIGURE=8] [SETTING=quick]     make bench [BENCH=chebyshev]     make crosscheck [MINUTES=60] [SEED=1]
VENV ?= .venv
PETSC ?= auto
RANKS ?= 2
SETTING ?= full
MINUTES ?= 10
READY := $(VENV)/.ready
WITH_PETSC := $(VENV)/.petsc
IN_VENV := PATH="$(abspath $(VENV))/bin:$$PATH"
# Containers often set this. Each of the many processes of the tests would then compile the package's source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run setup test test-long test-slurm lint docs bench crosscheck paper

run: $(READY)
	mkdir -p results
	$(IN_VENV) mpirun -n $(RANKS) holstein run jobs/quickstart.toml -o results/quickstart.h5 --overwrite
	$(IN_VENV) holstein plot results/quickstart.h5 -o results/quickstart.png

setup: $(if $(filter-out auto,$(PETSC)),reinstall,$(READY))

.PHONY: reinstall
reinstall:
	scripts/setup.sh "$(VENV)" $(PETSC)

$(READY): scripts/setup.sh pyproject.toml
	scripts/setup.sh "$(VENV)" $(PETSC)

$(WITH_PETSC): scripts/setup.sh pyproject.toml
	scripts/setup.sh "$(VENV)" $(PETSC) with-petsc

test: $(WITH_PETSC)
	$(IN_VENV) pytest -n 2 --dist worksteal

test-long: $(WITH_PETSC)
	$(IN_VENV) pytest -n 2 --dist worksteal -m long

test-slurm: $(WITH_PETSC)
	$(IN_VENV) scripts/with_slurm.sh pytest -m slurm -n 2

lint: $(WITH_PETSC)
	$(IN_VENV) ruff check .
	$(IN_VENV) ruff format --check .
	$(IN_VENV) mypy

docs: $(WITH_PETSC)
	$(IN_VENV) sphinx-build --fail-on-warning --fresh-env --quiet docs build/docs

.venv-peers/.ready:
	scripts/setup_peers.sh .venv-peers

bench: $(WITH_PETSC) .venv-peers/.ready
	$(IN_VENV) python -m benchmarks $(BENCH)

crosscheck: $(WITH_PETSC)
	$(IN_VENV) python -m tests.crosscheck --minutes $(MINUTES) $(if $(SEED),--seed $(SEED))

paper: $(READY)
	$(IN_VENV) LAUNCHER="mpirun -n $(RANKS)" scripts/paper.sh $(SETTING) $(FIGURE)
