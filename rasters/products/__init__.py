"""Readers of providers' products: one module for each finds a download's band files and reads its metadata."""
