#!/usr/bin/env bash
# Every timed run of docs/performance.md, in its order. `make benchmark` calls this with the Python to use.
set -euo pipefail
python=$1
cd "$(dirname "$0")/.."
mkdir -p results
results=$(mktemp -d results/benchmark-XXXX)
tables=0

table() {
    tables=$((tables + 1))
    "$python" -m fdal benchmark "$@" --output "$results/$tables"
}

# Prints the seconds that a whole process takes.
seconds() {
    local TIMEFORMAT=%R
    { time "$python" -m fdal "$@" --output "$(mktemp -d "$results/run-XXXX")" >/dev/null 2>&1; } 2>&1
}

# One run at the first of ten values, and a sweep over them all.
sweep() {
    local file=$1 refine=$2 name=$3 first=$4 step=$5 values one all
    values=$(seq -s , "$first" "$step" $((first + 9 * step)))
    seconds sweep "$file" --vary "$name=$values" --refine 0 >/dev/null # Fills the kernel cache.
    one=$(seconds solve "$file" --set "$name=$first" --refine "$refine")
    all=$(seconds sweep "$file" --vary "$name=$values" --refine "$refine")
    echo "| $file | $refine | $name = $values | $one | $all |"
}

echo "Against other solvers"
table --example 3 --refine 5 --against paper fieldsplit ipopt
table --example 3 --refine 7 --against parallel cold ipopt
table examples/two-strips.toml --refine 4 --against ipopt

echo "Real parts, and other controls"
table examples/hot-plate.toml --refine 3 --against parallel
table tests/cases/sink.toml --refine 2 --against
table tests/cases/{platen,applicator}.toml tests/cases/wider/{river,three-heaters,least-power}.toml --refine 5 --against

echo "Materials and joints"
sed 's/^diffusion = .*/diffusion = 23/' examples/crucible.toml >"$results/crucible-constant.toml"
sed '/^k_/d; s/^diffusion = .*/diffusion = { copper = 165, default = 10 }/' examples/cryostat.toml >"$results/cryostat-constant.toml"
table examples/{crucible,cryostat}.toml "$results"/*-constant.toml tests/cases/stack.toml --refine 6 --against
table examples/circuit-board.toml --refine 2 --against

echo "Time to accuracy"
table --example 3 --refine 3 5 --max-nodes 4000 40000 --against

echo "Sweeps"
echo "| File | Refine | Values | One run (s) | Ten values (s) |"
sweep examples/press-platen.toml 2 limit 452 3
sweep examples/hot-plate.toml 2 h 8 1
