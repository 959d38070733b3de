#!/usr/bin/env bash
# One of the hosts of slurm/hosts.sh, under which this script is the command `fdal-host`.
#
#   fdal-host run NAME WORDS...   runs a shell command there, as ssh would, but in this folder and environment
#   fdal-host crash NAME          kills all its processes, so that their peers find the connections closed
#   fdal-host unplug NAME         the same after cutting its cable, so that their peers hear nothing
#   fdal-host boot NAME           starts it if it is down, with an empty $TMPDIR
#   fdal-host delay NAME MS       from now on its cable takes so many milliseconds each way
set -euo pipefail

fail() { echo "fdal-host: $*" >&2; exit 2; }
(($# > 1)) || fail "usage: fdal-host run|crash|unplug|boot|delay NAME"
[[ ${FDAL_HOSTS:-} ]] || fail "this runs only under slurm/hosts.sh"
action=$1 name=$2
[[ $name == node* ]] && address=$(grep " $name\$" "$FDAL_HOSTS/names") || fail "there is no host $name"
address=${address% *}
record=$FDAL_HOSTS/$name.pid # Of the host's first process, with which all its others end.

boot() {
    local keeper first
    # The shell is there to reap orphans. It speaks once the host's own folders are in place.
    exec 3< <(exec setsid unshare --net --uts --ipc --pid --mount-proc --kill-child bash -ec '
        hostname "$1"
        mount -t tmpfs tmpfs "$2"
        mount -t tmpfs tmpfs /dev/shm
        echo up
        exec &>/dev/null
        sleep infinity & wait' host "$name" "$FDAL_HOSTS/tmp" </dev/null 2>"$FDAL_HOSTS/$name.log")
    keeper=$!
    read -ru 3 || fail "$name did not start: $(<"$FDAL_HOSTS/$name.log")"
    first=$(grep -ls "^PPid:.$keeper\$" /proc/[0-9]*/status | cut -d/ -f3) || true
    ip link delete "$name" 2>/dev/null || true
    # It keeps its hardware address, which the other hosts remember from before a crash.
    ip link add name "$name" up master switch type veth \
        peer name eth0 address "$(printf '02:00:00:00:00:%02x' "${name#node}")" netns "$first"
    nsenter --target "$first" --net sh -ec "ip link set lo up; ip address add $address/24 dev eth0; ip link set eth0 up"
    echo "$first" >"$record"
}

# The cable goes through two taps and Debian's wirefilter, since not every kernel has netem.
delay() {
    local hub=$FDAL_HOSTS/$name.hub tap
    hash vde_switch wirefilter 2>/dev/null || fail "a delay needs Debian's vde-switch and vde-wirefilter"
    [[ $1 =~ ^[0-9]+$ && ! -e $hub ]] || fail "a delay is a whole number of milliseconds, given once for a host"
    ip link add name "$name-bridge" up type bridge
    for tap in near far; do ip tuntap add "$name-$tap" mode tap; done
    ip link set "$name" master "$name-bridge"
    ip link set "$name-near" up master "$name-bridge"
    ip link set "$name-far" up master switch
    vde_switch --daemon --hub --tap "$name-near" --sock "$hub" </dev/null &>"$hub.log"
    setsid -f sh -c 'sleep infinity | wirefilter -v "$1:tap://$2" -d "$3"' cable "$hub" "$name-far" "$1" \
        </dev/null &>>"$hub.log"
}

[[ $action == boot || -e $record ]] || fail "$name is down"
case $action in
    boot) [[ -e $record ]] || boot ;;
    delay) delay "${3:-}" ;;
    run) exec nsenter --target "$(<"$record")" --net --uts --ipc --pid --mount --wdns="$PWD" bash -c "${*:3}" ;;
    crash | unplug)
        [[ $action == crash ]] || ip link set "$name" down
        kill -KILL "$(<"$record")"
        rm "$record"
        ;;
    *) fail "unknown action $action" ;;
esac
