#!/usr/bin/env bash
# The timed runs of docs/performance.md:  benchmark.sh PYTHON [SECTION...].  `make benchmark` calls this.
set -euo pipefail
python=$1
sections=("${@:2}")
((${#sections[@]})) || sections=(peers thin choice first_run parts unrefined materials questions accuracy sweeps)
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

# variant NAME FILE SCRIPT: a problem file as that sed script changes it.
variant() { sed "$3" "$2" >"$results/$1.toml"; }

# with_cases NAME COUNT PARAMETER FIRST STEP: that variant with so many load cases.
with_cases() {
    local number
    {
        cat "$results/$1.toml"
        for ((number = 0; number < $2; number++)); do
            printf '[[case]]\nname = "%d"\nset = { %s = "%s + %s*%d/%d" }\n' $number "$3" "$4" "$5" $number $(($2 - 1))
        done
    } >"$results/$1-$2.toml"
}

peers() {
    table --example 3 --refine 5 --against paper fieldsplit ipopt
    table --example 3 --refine 6 --against ipopt
    table --example 3 --refine 7 --against parallel cold ipopt
    table examples/two-strips.toml --refine 4 --against ipopt
}

thin() {
    table tests/cases/skin.toml --refine 1 --against ipopt
    table tests/cases/skin.toml --refine 2 --against ipopt --limit 1200 || true # Ipopt does not finish in that time.
    table tests/cases/laminate.toml --refine 0 --against ipopt
}

choice() {
    table tests/cases/{sink,sink-actuator}.toml --refine 2 --against direct multigrid
    table examples/circuit-board.toml --refine 2 --against direct multigrid
    table tests/cases/skin.toml --refine 1 --against direct
    table examples/hot-plate.toml --refine 2 --against direct multigrid
    table examples/two-strips.toml tests/cases/{platen,applicator}.toml tests/cases/wider/{river,three-heaters,least-power}.toml \
        --refine 4 --against direct multigrid
}

first_run() {
    table examples/press-platen.toml --refine 2 --against cold
}

parts() {
    table examples/cube.toml --refine 4 --against
    table examples/hot-plate.toml --refine 3 --against parallel
    table tests/cases/sink.toml examples/circuit-board.toml --refine 2 --against
    table tests/cases/{platen,applicator}.toml tests/cases/wider/{river,three-heaters,least-power}.toml --refine 5 --against
}

# The hot plate from a fine mesh of its own, beside the refined one: with its control field, and with one actuator.
unrefined() {
    local to_actuator='s/^\[control\]/[[actuator]]\nname = "heater"/'
    "$python" - "$results/fine.msh" <<'END'
import sys, gmsh
gmsh.initialize()
gmsh.option.setNumber("General.Terminal", 0)
gmsh.open("examples/hot-plate.geo")
gmsh.option.setNumber("Mesh.MeshSizeMax", 0.00067)
gmsh.option.setNumber("Mesh.Binary", 1)
gmsh.model.mesh.generate(3)
gmsh.write(sys.argv[1])
END
    cp examples/hot-plate.msh "$results"
    variant refined-actuator examples/hot-plate.toml "$to_actuator"
    variant fine-field examples/hot-plate.toml 's/"hot-plate.msh"/"fine.msh"/'
    variant fine-actuator "$results/fine-field.toml" "$to_actuator"
    table examples/hot-plate.toml "$results/refined-actuator.toml" --refine 3 --against
    table "$results"/fine-{field,actuator}.toml --refine 0 --against
}

materials() {
    variant crucible-constant examples/crucible.toml 's/^diffusion = .*/diffusion = 23/'
    variant cryostat-constant examples/cryostat.toml '/^k_/d; s/^diffusion = .*/diffusion = { copper = 165, default = 10 }/'
    table examples/{crucible,cryostat}.toml "$results"/*-constant.toml tests/cases/stack.toml --refine 6 --against
}

questions() {
    local heaters=tests/cases/wider/three-heaters.toml
    variant peak-plain tests/cases/least-peak.toml 's/^weight = 0/target = 300/; /^peak/d'
    variant chuck-plain examples/wafer-chuck.toml 's/^weight = 0/target = 475/; /^spread/d'
    variant plate-plain examples/cold-plate.toml 's/^weight = 0/target = 320/; s/^gain = .*/gain = -25/
        s/^\[objective\]/[[boundary]]\nwhere = "top"\ntype = "robin"\ncoefficient = 100\nvalue = "100*coolant"\n&/'
    variant wall $heaters 's/^boundary = "top"/&\ntype = "dirichlet"/'
    variant sensors $heaters 's/^target = 1/points = "sensors.csv"/'
    printf '%s\n' x1,x2,reading 0.{15,45,85},0.{12,42,62,92},1 >"$results/sensors.csv"
    variant heaters $heaters 's/^\[domain\]/[parameters]\nh = 1\n&/; s/^coefficient = 1/coefficient = "h"/'
    variant tissue tests/cases/applicator.toml 's/^\[parameters\]/&\nblood = 2000/; s/"2000\*/"blood*/'
    for count in 2 20; do
        with_cases heaters $count h 1 0.2
        with_cases tissue $count blood 2000 400
    done
    table tests/cases/least-peak.toml examples/{wafer-chuck,cold-plate}.toml \
        "$results"/{peak-plain,chuck-plain,plate-plain,heaters,wall,sensors,heaters-2,tissue,tissue-2}.toml --refine 6 --against
    table "$results"/{heaters,tissue}-{2,20}.toml --refine 4 --against
}

accuracy() {
    table --example 3 --refine 3 5 --max-nodes 4000 40000 --against
    table examples/hot-plate.toml --refine 2 3 --max-nodes 10000 30000 100000 --against
}

sweeps() {
    echo "| File | Refine | Values | One run (s) | Ten values (s) |"
    sweep examples/press-platen.toml 2 limit 452 3
    sweep examples/hot-plate.toml 2 h 8 1
}

for section in "${sections[@]}"; do
    echo "$section"
    "$section"
done
