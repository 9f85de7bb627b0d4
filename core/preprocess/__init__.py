"""Preprocessing that is fitted before any method: sampling, despiking, co-registration and normalisation."""
