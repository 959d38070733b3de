#!/usr/bin/env bash
# Runs the Dockerfile's steps in a clean Debian root, for machines without a container engine. Needs root on Debian.
#
#   docker/chroot.sh ROOT            builds in the folder ROOT, or goes on with a stopped build
#   docker/chroot.sh ROOT COMMAND    runs a shell command in the built root, as the image's user
#
# The root reaches apt and pip as this machine does. Its mounts are private and end with this script.
set -euo pipefail

fail() { echo "chroot.sh: $*" >&2; exit 2; }
(($# == 1 || $# == 2)) || fail "usage: docker/chroot.sh ROOT [COMMAND]"
((EUID == 0)) || fail "run this as root"
[[ ${FDAL_PRIVATE_MOUNTS:-} ]] || FDAL_PRIVATE_MOUNTS=1 exec unshare --mount --propagation private bash "$0" "$@"

checkout=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
root=$(realpath -m "$1")
command=${2:-}
stamps=$root/.fdal-steps
[[ -d $stamps || -z $command ]] || fail "$root has not been built"
[[ -d $stamps || -z $(ls -A "$root" 2>/dev/null) ]] || fail "$root is neither empty nor a root that this script made"

user=root folder=/ copied=
mapfile -t environment < <(env | grep -iE '^(PIP_\w+|(https?|no)_proxy|SSL_CERT_\w+|OPENBLAS_\w+)=')
environment+=(PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin)

inside() {
    local home
    home=$(awk -F: -v user="$user" '$1 == user {print $6}' "$root/etc/passwd")
    chroot --userspec="$user:$user" "$root" /usr/bin/env -i -C "$folder" "HOME=$home" "${environment[@]}" \
        /bin/sh -c "$1" </dev/null
}

bootstrap() {
    local suite mirror
    [[ $1 == debian:13 ]] && suite=trixie || fail "no Debian suite is known for $1"
    command -v debootstrap >/dev/null || { apt-get update -q; apt-get install -qy debootstrap; }
    mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | sed -n 1p)
    [[ $mirror ]] || fail "apt knows no Debian mirror; run apt-get update"
    mkdir -p "$stamps"
    debootstrap --variant=minbase --include=ca-certificates "$suite" "$root" "$mirror"
    printf '#!/bin/sh\nexit 101\n' | install /dev/stdin "$root/usr/sbin/policy-rc.d" # Packages start no daemons.
    touch "$stamps/bootstrap"
}

share_configuration() {
    local path settings
    cp -L /etc/resolv.conf /etc/hosts "$root/etc/"
    cp -rL /etc/apt/apt.conf.d "$root/etc/apt/"
    cp -rL /usr/local/share/ca-certificates "$root/usr/local/share/"
    inside update-ca-certificates >/dev/null
    settings=$(python3 -m pip config list 2>/dev/null) || true
    { echo '[global]'; sed -nE "s/^global\.([^=]+)='(.*)'$/\1 = \2/p" <<<"$settings" | sed 's/\\n/ /g'; } \
        >"$root/etc/pip.conf"
    # The local files and folders that pip's settings name.
    for path in $(grep -oP "(?<=['\s]|file://)/[^'\s\\\\]+" <<<"$settings" | sed 's,/simple/\?$,,' | sort -u); do
        if [[ -d $path ]]; then
            mount --mkdir --bind -o ro "$path" "$root$path"
        elif [[ -f $path && ! -e $root$path ]]; then
            install -D -m 644 "$path" "$root$path"
        fi
    done
}

from() {
    [[ -e $stamps/bootstrap ]] || bootstrap "$1"
    mount --bind "$root" "$root"
    mount -t proc proc "$root/proc"
    mount -t sysfs -o ro sysfs "$root/sys"
    mount -t tmpfs tmpfs "$root/dev/shm"
    mount -t devpts -o newinstance,ptmxmode=666 devpts "$root/dev/pts"
    share_configuration
}

# copy --chown=OWNER SOURCE FOLDER/
copy() {
    local target=$root$folder/$3
    if [[ -d $checkout/$2 ]]; then
        tar -C "$checkout/$2" -c --exclude-from=<(sed 's,^\*\*/,,; t; s,^,./,' "$checkout/.dockerignore") . |
            tar -C "$target" -x
    else
        cp "$checkout/$2" "$target"
    fi
    chroot "$root" chown -R "${1#--chown=}" "$folder/$3"
    copied=1
}

# Steps before the first COPY cannot depend on the checkout, and run once only.
run() {
    local stamp
    stamp=$stamps/$(md5sum <<<"$1" | cut -c-32)
    [[ -z $copied && -e $stamp ]] || { inside "$1"; touch "$stamp"; }
}

mapfile -t steps < <(sed -E '/^\s*(#|$)/d' "$checkout/docker/Dockerfile" | sed ':a; /\\$/{N; s/\\\n//; ba}')
for step in "${steps[@]}"; do
    read -r instruction rest <<<"$step"
    read -ra words <<<"$rest"
    [[ $command ]] || echo "=== $step"
    case $instruction in
        FROM) from "$rest" ;;
        USER) user=$rest ;;
        WORKDIR) folder=$rest ;;
        ENV) for word in "${words[@]}"; do environment+=("$(inside "echo $word")"); done ;;
        COPY) [[ $command ]] || copy "${words[@]}" ;;
        RUN) [[ $command ]] || run "$rest" ;;
        CMD) ;;
        *) fail "cannot run $instruction" ;;
    esac
done
[[ -z $command ]] || inside "$command"
