"""Reads satellite products as their providers deliver them. Start at `registry`, which says how to add a provider."""
