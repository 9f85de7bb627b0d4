#!/usr/bin/env bash
# in_conda.sh COMMAND ...: runs the command with conda-forge's QGIS 3.44, and the newest libraries that go with it.
# Needs micromamba, xvfb-run, and about 5 GB in ENVIRONMENT (kept for the next run; delete it to get newer libraries).
set -euo pipefail
cd "$(dirname "$0")/.."
for program in micromamba xvfb-run; do
    command -v $program >/dev/null || { echo "This needs the program $program. Install it first." >&2; exit 2; }
done

environment=${ENVIRONMENT:-/var/tmp/changemap-conda}
if [ ! -x "$environment/bin/qgis_process" ]; then
    echo "Installing QGIS from conda-forge into $environment"
    micromamba create -qy -p "$environment" --override-channels -c conda-forge \
        qgis=3.44 matplotlib-base scipy scikit-learn scikit-image six pip poppler
fi
if ! cmp -s tools/requirements.txt "$environment/requirements.txt"; then
    "$environment/bin/python" -m pip install -q -r tools/requirements.txt
    "$environment/bin/python" -m pip install -q --no-deps dtcwt==0.14.0
    cp tools/requirements.txt "$environment/requirements.txt"
fi
# Activating the environment sets QGIS_PREFIX_PATH, by which the tests and the other scripts find its QGIS.
exec micromamba run -p "$environment" "$@"
