#!/usr/bin/env bash
# debian.sh FOLDER SUITE [PACKAGE...]   build a minimal Debian in FOLDER, unless it is there. Needs root.
# The mirror is the one from which this machine gets its own Debian.
set -euo pipefail

folder=$1 suite=$2
shift 2
state="$suite $*"
[ "$(cat "$folder.built" 2>/dev/null)" != "$state" ] || exit 0

mirror() { apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' 'Created-By: Packages' | sed -n 1p; }
source "$(dirname "$0")/../../deb/apt.sh"
[ -n "$(mirror)" ] || apt_update
[ -n "$(mirror)" ] || { echo "run: apt has no Debian mirror to build $folder from" >&2; exit 1; }
eval "$(apt-config shell http_proxy Acquire::http::Proxy https_proxy Acquire::https::Proxy)"
export http_proxy https_proxy

echo "run: building Debian $suite in $folder" >&2
rm -rf --one-file-system "$folder" "$folder.built"
mkdir -p "$folder"
# In a namespace of its own, so that no mount outlives the build.
unshare --mount --pid --fork bash -es "$folder" "$suite" "$(mirror)" "$@" >"$folder.log" 2>&1 <<'BUILD' ||
debootstrap --variant=minbase "$2" "$1" "$3" </dev/null
printf '#!/bin/sh\nexit 101\n' >"$1/usr/sbin/policy-rc.d"
chmod +x "$1/usr/sbin/policy-rc.d"
mount -t proc proc "$1/proc"
chroot "$1" apt-get update -qq </dev/null
DEBIAN_FRONTEND=noninteractive chroot "$1" apt-get install -y -qq --no-install-recommends "${@:4}" </dev/null
chroot "$1" apt-get clean
BUILD
  { tail "$folder.log" >&2; exit 1; }
echo "$state" >"$folder.built"
