#!/usr/bin/env bash
# Bootstraps the Debian release that this machine is not (12 or 13), and runs "make run" and "make test" in it.
# Needs root, about 4 GB in SYSTEM (kept for the next run), and this machine's own apt mirror and pip settings.
set -euo pipefail
cd "$(dirname "$0")/.."
[ "$(id -u)" = 0 ] || { echo "This needs root: sudo make test-other-debian" >&2; exit 2; }

release=trixie
grep -q trixie /etc/os-release && release=bookworm
system=${SYSTEM:-/var/tmp/changemap-$release}

if [ ! -e "$system/.ready" ]; then
    echo "Bootstrapping Debian $release into $system"
    apt-get update -qq
    command -v debootstrap >/dev/null || apt-get install -y -qq debootstrap
    mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Origin: Debian' 'Label: Debian' | sed -n 1p)
    debootstrap --variant=minbase --include=make,ca-certificates "$release" "$system" "$mirror" >/dev/null
    touch "$system/.ready"
fi

# Whatever lets this machine reach apt and PyPI must hold inside too.
for settings in /etc/resolv.conf /etc/hosts /etc/pip.conf /root/.config/pip /root/.pip /etc/apt/auth.conf.d \
    /usr/local/share/ca-certificates $(grep -lirE 'proxy|Acquire::http' /etc/apt/apt.conf.d); do
    [ ! -e "$settings" ] || cp -rL --parents "$settings" "$system"
done
chroot "$system" update-ca-certificates >/dev/null

checkout="$system/root/change map"
mkdir -p "$checkout"
find "$checkout" -mindepth 1 -maxdepth 1 ! -name .venv -exec rm -rf {} +
git ls-files -z --cached --others --exclude-standard | xargs -0 cp --parents -t "$checkout"

# The mounts vanish with this private namespace.
unshare --mount bash -c '
    mount -t proc proc "$1/proc" && mount --rbind /dev "$1/dev" &&
    chroot "$1" env PATH=/usr/sbin:/usr/bin LANG=C.UTF-8 MAKEFLAGS= bash -c "cd /root/change\ map && make run && make test"
' -- "$system"
