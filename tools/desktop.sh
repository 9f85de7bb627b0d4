#!/usr/bin/env bash
# Runs a Python script inside the real QGIS desktop, in an empty profile on a virtual screen. The script quits QGIS.
set -euo pipefail
profile=$(mktemp -d)
trap 'rm -rf "$profile"' EXIT
# A fresh profile would fetch QGIS's news and plugin list, and load plugins that are not needed.
cat >"$profile/defaults.ini" <<'SETTINGS'
[core]
NewsFeed\httpsfeedqgisorg\disabled=true
[app]
news-feed\items\httpsfeedqgisorg\disabled=true
news-feed\disabled=true
plugin_installer\checkOnStart=false
[plugin-manager]
automatically-check-for-updates=false
[PythonPlugins]
db_manager=false
grassprovider=false
MetaSearch=false
otbprovider=false
sagaprovider=false
SETTINGS
unset QT_QPA_PLATFORM QGIS_CUSTOM_CONFIG_PATH QGIS_PLUGINPATH
programs=${QGIS_PREFIX_PATH:-/usr}/bin
export PATH="$programs:$PATH" XDG_RUNTIME_DIR="$profile" PYTHONPATH="$(cd "$(dirname "$0")" && pwd)${PYTHONPATH:+:$PYTHONPATH}"
qgis=$(PATH=$programs command -v qgis.bin || command -v qgis)
timeout 240 xvfb-run -a -s "-screen 0 1440x1000x24" "$qgis" --nologo --noversioncheck \
    --profiles-path "$profile" --globalsettingsfile "$profile/defaults.ini" --code "$(realpath "$1")"
