#!/usr/bin/env bash
# slurm/cluster.sh COMMAND...: runs the command on the login host of a four-node SLURM cluster that lasts just as long.
#
# It needs root, and installs Debian's SLURM if there is none. The nodes are those of slurm/hosts.sh, and the cluster has
# its own configuration and munge key. A node that was killed comes back with `fdal-host boot NAME`, followed by
# `fdal-host run NAME slurmd`.
set -euo pipefail

NODES=4 # A job on two of them can lose both.

fail() { echo "cluster.sh: $*" >&2; exit 2; }
(($#)) || fail "usage: slurm/cluster.sh COMMAND..."
((EUID == 0)) || fail "SLURM's daemons need root; run this with sudo"
PATH=$PATH:/usr/sbin

if [[ -z ${FDAL_HOSTS:-} ]]; then
    if ! hash slurmctld slurmd sbatch munged ip 2>/dev/null; then
        apt-get update -q
        DEBIAN_FRONTEND=noninteractive apt-get install -qy --no-install-recommends slurm-wlm munge iproute2
    fi
    exec "$(dirname "$0")/hosts.sh" "$NODES" bash "$0" "$@"
fi

export FDAL_CLUSTER=$FDAL_HOSTS/slurm
state=$FDAL_CLUSTER
mkdir -p "$state/controller"
(umask 077 && head -c 128 /dev/urandom >"$state/munge.key")
export SLURM_CONF=$state/slurm.conf
cat >"$SLURM_CONF" <<CONFIGURATION
ClusterName=fdal
SlurmctldHost=login
SlurmUser=root
AuthType=auth/munge
# A requeued job waits for its old credential to expire.
AuthInfo=socket=$state/munge.socket,cred_expire=10
StateSaveLocation=$state/controller
SlurmctldPidFile=$state/slurmctld.pid
SlurmctldLogFile=$state/slurmctld.log
SlurmdLogFile=$state/%n.log
# Each node has a folder of its own there.
TmpFS=$TMPDIR
SlurmdSpoolDir=$TMPDIR/slurmd
SlurmdPidFile=$TMPDIR/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=2,batch_sched_delay=0
SlurmdParameters=config_overrides
# By default a dead node is noticed after five minutes, and its job's other processes are killed half a minute later.
SlurmdTimeout=15
KillWait=2
MailProg=/bin/true
ReturnToService=2
NodeName=node[1-$NODES] CPUs=2 RealMemory=4000
PartitionName=test Nodes=ALL Default=YES State=UP
CONFIGURATION
[[ $(slurmd -V) == *" 22."* ]] || echo CgroupPlugin=disabled >"$state/cgroup.conf"

# await WHAT READY: waits until the shell command READY succeeds.
await() {
    for _ in {1..150}; do
        eval "$2" &>/dev/null && return
        sleep 0.2
    done
    tail -n 20 "$state"/*.log >&2
    fail "$1 did not start"
}

munged --foreground --key-file="$state/munge.key" --socket="$state/munge.socket" --pid-file="$state/munged.pid" \
    --seed-file="$state/munge.seed" &>"$state/munged.log" &
await munged '[[ -S $state/munge.socket ]]'
slurmctld
await slurmctld 'scontrol ping | grep UP'
for number in $(seq "$NODES"); do fdal-host run "node$number" slurmd; done
await slurmd '[[ $(sinfo --noheader --format="%D %T") == "$NODES idle" ]]'
"$@"
