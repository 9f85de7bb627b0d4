"""Numerical routines on plain arrays, which know nothing of sensors, dates or files."""
