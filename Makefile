# Every target first installs what is missing; scripts/install.sh prints the Python to use.
SHELL := bash
.SHELLFLAGS := -euo pipefail -c
.ONESHELL:
.SILENT:
.PHONY: run env scaling quick test coverage benchmark test-slurm test-container lint docs

ARGS ?= --example 3 --refine 4
RANKS ?= 1
SITE ?= slurm/site.toml
STUDIES ?= strong weak
PYTHON = python=$$(scripts/install.sh)
PYTHON_AND_BROWSER = python=$$(scripts/install.sh --browser)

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
	"$$python" scripts/compile_kernels.py
	echo "fdal runs with $$python"

scaling:
	$(PYTHON)
	for study in $(STUDIES); do "$$python" -m fdal scaling $$study --site $(SITE) $(SCALING); done

# The tests on one rank run as two processes. A file stays on one of them, since its tests share their kernels.
SIDE_BY_SIDE := -m pytest -q -n 2 --dist loadfile
QUICK := tests/results/test_gap.py tests/results/test_sensitivities.py tests/results/test_trust.py \
	tests/solvers/test_strategy.py tests/solvers/newton/test_scales.py tests/solvers/newton/test_robustness.py \
	tests/solvers/outer/test_paper.py tests/solvers/linear/test_solver_choices.py \
	tests/discretisation/test_terms.py tests/discretisation/test_system.py tests/discretisation/test_jumps.py \
	tests/problem_files/test_reader.py tests/problem_files/test_expressions.py tests/problem_files/test_schema.py \
	tests/meshes/test_meshes.py tests/storage/test_load.py tests/spreadsheets/test_point_files.py \
	tests/test_api.py tests/test_version.py

quick: lint
	$(PYTHON)
	"$$python" $(SIDE_BY_SIDE) $(QUICK)
	mpiexec -n 2 "$$python" -m pytest -qx tests/solvers/test_strategy.py tests/test_api.py

test:
	$(PYTHON_AND_BROWSER)
	"$$python" $(SIDE_BY_SIDE)
	mpiexec -n 2 "$$python" -m pytest -qx -m mpi
	mpiexec -n 3 "$$python" -m pytest -qx tests/solvers/linear/test_solver_choices.py tests/meshes/test_meshes.py \
		tests/solvers/test_few_ranks.py tests/meshes/test_plex.py

coverage:
	$(PYTHON_AND_BROWSER)
	mkdir -p build
	"$$python" $(SIDE_BY_SIDE) --cov --cov-report=term-missing:skip-covered

# The timed runs of docs/performance.md, or some SECTIONS of scripts/benchmark.sh. Keep the machine otherwise idle.
benchmark:
	$(PYTHON)
	scripts/benchmark.sh "$$python" $(SECTIONS)

# Needs root. The file's name keeps it out of `make test`. The jobs' folders are in build/slurm, which all nodes see.
test-slurm:
	$(PYTHON)
	mkdir -p build
	slurm/cluster.sh "$$python" -m pytest -v --basetemp=build/slurm tests/studies/real_slurm.py

# Needs root, and compiles for half an hour the first time.
test-container:
	docker/test.sh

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
