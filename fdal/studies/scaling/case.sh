#!/bin/bash
%{directives}
# One timed run of a scaling study. It runs under sbatch or bash.
job=%{job}
echo running >"$job/exit-status"
trap 'echo $? >"$job/exit-status"' EXIT
trap 'exit 143' TERM
%{environment}

launch() { %{launcher} "$@"; }

cache="%{cache}"
if [[ $cache ]]; then
    # Kernels are loaded as code, so on every node the folder must be this user's own.
    launch sh -c 'mkdir -p -m 700 "$0" && test -O "$0"' "$cache" || { echo "cannot use $cache for kernels"; exit 1; }
    export FIREDRAKE_CACHE_DIR=$cache XDG_CACHE_HOME=$cache
    export PYOP2_CACHE_DIR=$cache/pyop2 FIREDRAKE_TSFC_KERNEL_CACHE_DIR=$cache/tsfc
fi

# The warm-up, on a coarser mesh, compiles the kernels on every node. It need not converge (status 3) to do so.
launch %{warm_up} --quiet --output "$job/warm-up" || (($? == 3))
launch %{solve} --output "$job"
