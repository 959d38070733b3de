#!/usr/bin/env bash
# slurm/hosts.sh COUNT COMMAND...: runs the command on the host "login", beside hosts node1 to nodeCOUNT that last just
# as long. `mpiexec --host node1,node2` reaches them, and `fdal-host` (slurm/host.sh) runs a command on one or kills it.
#
# Each host is a set of namespaces of this machine. They share its files, except for $TMPDIR and /dev/shm. Their network
# is a bridge with no way out. Where namespaces or iproute2 are not to be had, the exit status is 77.
set -euo pipefail

fail() { echo "hosts.sh: $2" >&2; exit "$1"; }
(($# > 1)) && [[ $1 =~ ^[1-9][0-9]?$ ]] || fail 2 "usage: slurm/hosts.sh COUNT COMMAND..."
PATH=$PATH:/usr/sbin

if (($$ != 1)) || [[ -z ${FDAL_HOSTS:-} ]]; then
    hash ip unshare nsenter setpriv 2>/dev/null || fail 77 "this needs iproute2 and util-linux"
    # Every process on the hosts ends with the first of this PID namespace, which is this script again, and that
    # ends even if this one is killed.
    isolated=(setpriv --pdeathsig KILL unshare --net --uts --pid --mount-proc --kill-child)
    ((EUID == 0)) || isolated+=(--map-root-user)
    refusal=$("${isolated[@]}" sh -c 'ip link add type bridge && ip link add type veth' 2>&1) ||
        fail 77 "this user cannot make network namespaces here: $refusal"
    FDAL_HOSTS=$(mktemp -d)
    export FDAL_HOSTS
    trap 'rm -rf "$FDAL_HOSTS"' EXIT
    "${isolated[@]}" bash "$0" "$@"
    exit
fi

chmod 755 "$FDAL_HOSTS"
mkdir "$FDAL_HOSTS/bin" "$FDAL_HOSTS/tmp"
ln -s "$(realpath "$(dirname "$0")/host.sh")" "$FDAL_HOSTS/bin/fdal-host"
export PATH=$FDAL_HOSTS/bin:$PATH TMPDIR=$FDAL_HOSTS/tmp
# For Open MPI 4 and 5. The hosts share this machine's cores, so a rank neither keeps to one nor spins on it.
export OMPI_MCA_plm_rsh_agent="fdal-host run" OMPI_MCA_plm_rsh_no_tree_spawn=1 OMPI_MCA_hwloc_base_binding_policy=none
export PRTE_MCA_plm_ssh_agent="fdal-host run" PRTE_MCA_plm_ssh_no_tree_spawn=1 PRTE_MCA_hwloc_default_binding_policy=none
export OMPI_MCA_mpi_yield_when_idle=1 OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1

{
    echo "127.0.0.1 localhost"
    echo "10.0.0.254 login"
    for number in $(seq "$1"); do echo "10.0.0.$number node$number"; done
} >"$FDAL_HOSTS/names"
mount --bind "$FDAL_HOSTS/names" /etc/hosts
hostname login
ip link set lo up
ip link add name switch up type bridge
ip address add 10.0.0.254/24 dev switch
for number in $(seq "$1"); do fdal-host boot "node$number"; done
"${@:2}"
