#!/usr/bin/env bash
# Installs what "run" or "test" needs on Debian 12 or 13, and only what is missing.
set -euo pipefail
cd "$(dirname "$0")/.."
[ "$1" = run ] && [ -n "${QGIS_PREFIX_PATH:-}" ] && exit 0 # Another QGIS than the system's is in use, such as conda's.

packages=(qgis python3-qgis python3-gdal python3-scipy python3-matplotlib python3-sklearn python3-skimage)
[ "$1" = test ] && packages+=(python3-venv python3-six xvfb xauth fonts-dejavu-core git poppler-utils)

if ! command -v dpkg-query >/dev/null; then
    echo "This is not Debian, so nothing is installed for you. Needed: ${packages[*]}" >&2
    packages=()
fi
missing=()
for package in "${packages[@]}"; do
    [ "$(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null)" = installed ] || missing+=("$package")
done
if [ ${#missing[@]} -gt 0 ]; then
    echo "Installing with apt: ${missing[*]}"
    as_root=(env DEBIAN_FRONTEND=noninteractive)
    [ "$(id -u)" = 0 ] || as_root=(sudo "${as_root[@]}")
    "${as_root[@]}" apt-get update -qq
    "${as_root[@]}" apt-get install -y -qq --no-install-recommends "${missing[@]}"
fi

if [ "$1" = test ] && ! cmp -s tools/requirements.txt .venv/requirements.txt; then
    echo "Installing from PyPI into .venv: $(xargs <tools/requirements.txt) dtcwt"
    /usr/bin/python3 -m venv --clear --system-site-packages .venv
    .venv/bin/python -m pip install -q -r tools/requirements.txt
    .venv/bin/python -m pip install -q --no-deps dtcwt==0.14.0 # A test oracle; its pin would replace QGIS's numpy.
    cp tools/requirements.txt .venv/requirements.txt
fi

# The type stubs of numpy 2.2 (Debian 13) make every tolist() a union of nested lists, so mypy gets Debian 12's there.
if [ "$1" = test ] && [ ! -e .venv/stubs/numpy ] &&
    .venv/bin/python -c 'import importlib.metadata as m; exit(not m.version("numpy").startswith("2.2."))'; then
    .venv/bin/python -m pip install -q --target .venv/stubs --python-version 3.11 --only-binary :all: numpy==1.24.2
fi
