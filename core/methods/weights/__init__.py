"""The fitted weights that ship with the plugin, as JSON files, and their reader."""
