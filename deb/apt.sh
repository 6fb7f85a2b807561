# shellcheck shell=bash
# Installing Debian's packages, for ./run. A new machine often runs apt by itself, so its locks are waited for.
# AWL_MILTER_APT_WAIT is the longest wait in seconds.

say() { echo "run: $*" >&2; }
die() { say "$*"; exit 1; }
has() { command -v "$1" >/dev/null; }

as_root() {
  if [ "$(id -u)" = 0 ]; then "$@"
  elif has sudo; then sudo "$@"
  else die "this needs root, and there is no sudo: $*"
  fi
}

# Runs a command as root, again for as long as it fails on a lock.
# apt's own DPkg::Lock::Timeout covers neither the package lists, nor the archives, nor debconf.
patiently() {
  local errors lock waiting="" deadline=$((SECONDS + ${AWL_MILTER_APT_WAIT:-900}))
  until errors=$(as_root env LC_ALL=C DEBIAN_FRONTEND=noninteractive "$@" 2>&1 >&3 </dev/null); do
    lock=$(grep -m1 -E 'Could not get lock|locked by another process' <<<"$errors") || true
    if [ -z "$lock" ] || [ $SECONDS -ge $deadline ]; then
      echo "$errors" >&2
      return 1
    fi
    [ "$lock" = "$waiting" ] || say "waiting for apt: ${lock#E: }"
    waiting=$lock
    sleep 1
  done 3>&2
  [ -z "$errors" ] || echo "$errors" >&2
}

apt_update() { patiently apt-get update -qq; }

apt_install() {
  say "installing $*"
  apt_update || say "could not update the package lists"
  # --no-remove: never push out another mail server.
  patiently apt-get install -y -qq --no-install-recommends --no-remove "$@" || die "could not install: $*"
}
