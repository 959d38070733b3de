#!/usr/bin/env bash
# slurm/cluster.sh COMMAND...: runs the command beside a one-node SLURM cluster that lasts just as long.
#
# It needs root, and installs Debian's SLURM if there is none. The cluster has its own configuration and munge key, and
# its own namespaces: loopback is its only network interface, and none of its processes outlives this script.
set -euo pipefail

fail() { echo "cluster.sh: $*" >&2; exit 2; }
(($#)) || fail "usage: slurm/cluster.sh COMMAND..."
((EUID == 0)) || fail "SLURM's daemons need root; run this with sudo"
PATH=$PATH:/usr/sbin

if [[ -z ${FDAL_CLUSTER:-} ]]; then
    if ! hash slurmctld slurmd sbatch munged ip 2>/dev/null; then
        apt-get update -q
        DEBIAN_FRONTEND=noninteractive apt-get install -qy --no-install-recommends slurm-wlm munge iproute2
    fi
    FDAL_CLUSTER=$(mktemp -d)
    export FDAL_CLUSTER
    trap 'rm -rf "$FDAL_CLUSTER"' EXIT
    unshare --net --uts --pid --mount-proc --kill-child bash "$0" "$@"
    exit
fi

state=$FDAL_CLUSTER
hostname localhost
ip link set lo up
# SLURM's look-ups use AI_ADDRCONFIG, for which 127.0.0.1 alone does not count as having IPv4.
ip address add 127.0.0.2/8 dev lo
# Open MPI passes over loopback when it sees more than one address.
export OMPI_MCA_oob_tcp_if_include=lo PRTE_MCA_oob_tcp_if_include=lo

chmod 755 "$state"
mkdir "$state/controller" "$state/node"
(umask 077 && head -c 128 /dev/urandom >"$state/munge.key")
export SLURM_CONF=$state/slurm.conf
cat >"$SLURM_CONF" <<CONFIGURATION
ClusterName=fdal
SlurmctldHost=localhost(127.0.0.1)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthType=auth/munge
# A requeued job waits for its old credential to expire.
AuthInfo=socket=$state/munge.socket,cred_expire=10
StateSaveLocation=$state/controller
SlurmdSpoolDir=$state/node
SlurmctldPidFile=$state/slurmctld.pid
SlurmdPidFile=$state/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=2,batch_sched_delay=0
SlurmdParameters=config_overrides
MailProg=/bin/true
ReturnToService=2
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2 RealMemory=4000
PartitionName=test Nodes=localhost Default=YES State=UP
CONFIGURATION
[[ $(slurmd -V) == *" 22."* ]] || echo CgroupPlugin=disabled >"$state/cgroup.conf"

daemons=()
trap 'kill "${daemons[@]}" 2>/dev/null || true' EXIT

# start READY DAEMON...: starts the daemon, and waits until the shell command READY succeeds.
start() {
    "${@:2}" >"$state/$2.log" 2>&1 &
    daemons+=($!)
    for _ in {1..60}; do
        eval "$1" &>/dev/null && return
        kill -0 $! 2>/dev/null || break
        sleep 0.5
    done
    tail -n 20 "$state"/*.log >&2
    fail "$2 did not start"
}

start '[[ -S $state/munge.socket ]]' munged --foreground --key-file="$state/munge.key" \
    --socket="$state/munge.socket" --pid-file="$state/munged.pid" --seed-file="$state/munge.seed"
start 'scontrol ping | grep UP' slurmctld -D
start '[[ $(sinfo --noheader --format=%T) == idle ]]' slurmd -D -N localhost
"$@"
