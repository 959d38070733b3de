#!/usr/bin/env bash
# Builds docker/Dockerfile with buildah, and tries the image as its user. `make test-container` calls this.
#
# It needs root on Debian, but no registry and no container engine. The images stay in $FDAL_IMAGES, apart from any
# others, so that a second run repeats only the steps after a changed file.
set -euo pipefail

BASE=docker.io/library/debian:13
SUITE=trixie

fail() { echo "test.sh: $*" >&2; exit 2; }
((EUID == 0)) || fail "run this as root"
cd "$(dirname "$0")/.."
images=${FDAL_IMAGES:-$HOME/.cache/fdal/images}
export BUILDAH_ISOLATION=chroot

buildah() { command buildah --storage-driver vfs --root "$images/storage" --runroot "$images/run" "$@"; }

# A minimal Debian that reaches its packages as this machine does: by the same mirror, settings and certificates.
make_base() {
    local mirror container root
    mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | sed -n 1p)
    [[ $mirror ]] || fail "apt knows no Debian mirror; run apt-get update"
    container=$(buildah from scratch)
    root=$(buildah mount "$container")
    debootstrap --variant=minbase --include=ca-certificates "$SUITE" "$root" "$mirror"
    printf '#!/bin/sh\nexit 101\n' | install /dev/stdin "$root/usr/sbin/policy-rc.d" # Packages start no daemons.
    grep -rlZ '^Acquire::' /etc/apt/apt.conf.d | xargs -0r cp -t "$root/etc/apt/apt.conf.d" || true
    cp -rL /usr/local/share/ca-certificates "$root/usr/local/share/"
    chroot "$root" update-ca-certificates
    buildah config --env PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin "$container"
    buildah commit --quiet --rm "$container" "$BASE"
}

inside() {
    echo "=== $*"
    buildah run "$container" -- "$@"
}

if ! type -P buildah debootstrap >/dev/null; then
    apt-get update -q
    apt-get install -qy --no-install-recommends buildah debootstrap
fi
buildah inspect --type image "$BASE" &>/dev/null || make_base
buildah bud --pull-never --layers -f docker/Dockerfile -t fdal .

container=$(buildah from --pull-never fdal)
trap 'buildah rm "$container" >/dev/null' EXIT
inside sh -c 'test "$(id -un)" = fdal'
inside mpiexec -n 2 python /opt/fdal/source/scripts/run.py --example 3 --refine 7 --no-fields --output example
inside fdal solve /opt/fdal/source/examples/mould.toml --adapt --accuracy 0.01 --plot --output mould
inside make -C /opt/fdal/source quick
