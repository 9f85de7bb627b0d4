"""Whole jobs from files to files. They write where they are told: callers hand them the drafts of a `Transaction`."""
