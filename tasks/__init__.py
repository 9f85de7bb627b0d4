"""Whole jobs from files to files. Callers give them the temporary output paths of a `Transaction` to write to."""
