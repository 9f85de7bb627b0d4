# Sourced: a throwaway QGIS profile with this checkout enabled, and $qgis_process to run it with.
profile=$(mktemp -d)
trap 'rm -rf "$profile"' EXIT
mkdir "$profile/plugins"
ln -s "$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)" "$profile/plugins/changemap"
# QGIS looks for its Python on PATH, where another one may come first.
export PATH="${QGIS_PREFIX_PATH:-/usr}/bin:$PATH" QGIS_CUSTOM_CONFIG_PATH="$profile" QGIS_PLUGINPATH="$profile/plugins"
export XDG_RUNTIME_DIR="$profile" QT_QPA_PLATFORM=offscreen PYTHONDONTWRITEBYTECODE=1
# Debian 12's wrapper script passes an option that its program does not know.
qgis_process=$(PATH=${PATH%%:*} command -v qgis_process.bin || command -v qgis_process)
"$qgis_process" plugins enable changemap >"$profile/enable.log" 2>&1 || { cat "$profile/enable.log" >&2; exit 1; }
