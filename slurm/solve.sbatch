#!/bin/bash
#SBATCH --job-name=fdal
#SBATCH --ntasks=64
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
#
# One solve that outlives the time limit: it saves five minutes before the limit, requeues itself and resumes.
# It also resumes on other nodes if one of its own fails.
# Options before the script's name go to sbatch, and those after it to `fdal solve`:
#
#   sbatch --account=NAME --ntasks=128 slurm/solve.sbatch --example 3 --refine 9 --output big
#
# FDAL_LAUNCHER      starts the ranks (default: mpiexec -n $SLURM_NTASKS)
# FDAL_SOLVE         the solve command (default: scripts/run.py if submitted from a checkout, and otherwise fdal solve)
# FDAL_KERNELS       a node-local folder for compiled kernels
# FDAL_MAX_RESTARTS  how often the job may requeue itself (default 20)
set -u

[[ -f scripts/run.py && -d fdal ]] && solve="python3 scripts/run.py" || solve="fdal solve"
read -ra solve <<<"${FDAL_SOLVE:-$solve}"
read -ra launcher <<<"${FDAL_LAUNCHER:-mpiexec -n $SLURM_NTASKS}"
restarts=${SLURM_RESTART_COUNT:-0}

ranks='' warned='' cancelled=''
trap 'warned=1; [[ -z $ranks ]] || kill -USR1 "$ranks" 2>/dev/null' USR1
trap 'cancelled=1' TERM

cache=${FDAL_KERNELS:-${TMPDIR:-/tmp}/fdal-kernels-$UID}
export FIREDRAKE_CACHE_DIR=$cache XDG_CACHE_HOME=$cache
export PYOP2_CACHE_DIR=$cache/pyop2 FIREDRAKE_TSFC_KERNEL_CACHE_DIR=$cache/tsfc
export OMP_NUM_THREADS=1

status=75
# Kernels are loaded as code, so on every node the folder must be this user's own.
if ! "${launcher[@]}" sh -c 'mkdir -p -m 700 "$0" && test -O "$0"' "$cache"; then
    echo "cannot use $cache for kernels"
    status=1
elif [[ -z $warned$cancelled ]]; then
    # In the background, because bash runs no trap while it waits for a command in the foreground.
    "${launcher[@]}" "${solve[@]}" --resume --output "results/job-$SLURM_JOB_ID" "$@" &
    ranks=$!
    while kill -0 "$ranks" 2>/dev/null; do wait "$ranks"; done
    wait "$ranks"
    status=$?
fi

# A warning that comes before Python can catch it kills the ranks, and the last checkpoint still stands.
[[ $warned ]] && ((status > 128)) && status=75
# SLURM requeues a job whose node fails, but takes minutes to notice. The launcher may give up first, and if this script
# then ended, the job would count as failed for good. So after any status but fdal's own, each node must answer.
nodes=$SLURM_JOB_NUM_NODES
if [[ -z $cancelled && ! $status =~ ^(0|2|3|75)$ ]] &&
    ! srun --overlap --mpi=none --nodes="$nodes" --ntasks="$nodes" --ntasks-per-node=1 true; then
    echo "a node of job $SLURM_JOB_ID does not answer"
    status=75
fi
if ((status == 75)) && [[ -z $cancelled ]]; then
    if ((restarts < ${FDAL_MAX_RESTARTS:-20})); then
        echo "requeueing job $SLURM_JOB_ID"
        scontrol requeue "$SLURM_JOB_ID"
    else
        echo "not requeued, after $restarts restarts; submit it again with the same --output to go on"
    fi
fi
exit "$status"
