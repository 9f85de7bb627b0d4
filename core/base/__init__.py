"""The foundation of every other package: types, windows, the runner, messages and optional libraries."""
