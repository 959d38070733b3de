# Every target first installs what is missing; scripts/install.sh prints the Python to use.
SHELL := bash
.SHELLFLAGS := -euo pipefail -c
.ONESHELL:
.SILENT:
.PHONY: run env scaling test test-slurm lint docs

ARGS ?= --example 3 --refine 4
RANKS ?= 1
SITE ?= slurm/site.toml
STUDIES ?= strong weak
PYTHON = python=$$(scripts/install.sh)

export OMP_NUM_THREADS = 1
# Open MPI 4 and 5 otherwise refuse to run as root, or with more ranks than cores.
export OMPI_ALLOW_RUN_AS_ROOT = 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM = 1
export OMPI_MCA_rmaps_base_oversubscribe = 1
export PRTE_MCA_rmaps_default_mapping_policy = :oversubscribe

run:
	$(PYTHON)
	mpiexec -n $(RANKS) "$$python" scripts/run.py $(ARGS)

env:
	$(PYTHON)
	echo "fdal runs with $$python"

scaling:
	$(PYTHON)
	for study in $(STUDIES); do "$$python" -m fdal scaling $$study --site $(SITE) $(SCALING); done

# The tests on one rank run as two processes, side by side.
FIRST_HALF := tests/solvers tests/discretisation tests/storage

test:
	$(PYTHON)
	"$$python" -m pytest -q $(FIRST_HALF) & first=$$!
	status=0
	"$$python" -m pytest -q $(addprefix --ignore=,$(FIRST_HALF)) || status=1
	wait $$first && test $$status = 0
	mpiexec -n 2 "$$python" -m pytest -qx -m mpi
	mpiexec -n 3 "$$python" -m pytest -qx tests/solvers/linear/test_solver_choices.py tests/meshes/test_meshes.py

# Needs root. The file's name keeps it out of `make test`.
test-slurm:
	$(PYTHON)
	slurm/cluster.sh "$$python" -m pytest -v tests/studies/real_slurm.py

lint:
	$(PYTHON)
	"$$python" -m ruff check .
	"$$python" -m ruff format --check .
	"$$python" -m mypy
	"$$python" -c 'from importlinter.cli import lint_imports_command as lint; lint()' --no-cache

# Builds the manual in build/site. A broken link is an error.
docs:
	$(PYTHON)
	"$$python" -m sphinx --fresh-env --fail-on-warning --quiet docs build/site
