#!/usr/bin/env bash
# Detects change through qgis_process, on BEFORE and AFTER or else on the synthetic sample.
set -euo pipefail
source "$(dirname "$0")/profile.sh"

results=$(realpath -m "${RESULTS:-results}")
mkdir -p "$results"
if [ -z "${BEFORE:-}${AFTER:-}" ]; then
    BEFORE=$results/sample-before.tif AFTER=$results/sample-after.tif
    echo "No images were given, so a synthetic pair is drawn."
    "$qgis_process" run changemap:sample -- BEFORE="$BEFORE" AFTER="$AFTER" TRUTH="$results/sample-truth.tif" >/dev/null
elif [ -z "${BEFORE:-}" ] || [ -z "${AFTER:-}" ]; then
    echo "Give both images: make run BEFORE=earlier.tif AFTER=later.tif" >&2
    exit 2
fi

read -ra options <<<"${OPTIONS:-}"
"$qgis_process" run "changemap:${METHOD:-auto}" -- BEFORE="$BEFORE" AFTER="$AFTER" "${options[@]}" \
    OUTPUT="$results/change.tif" SCORE="$results/score.tif" REPORT="$results/report.html"
printf '\nChange map: %s\nScore:      %s\nReport:     %s\n' "$results/change.tif" "$results/score.tif" "$results/report.html"
