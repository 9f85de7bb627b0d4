"""Detectors of burns, floods and vegetation loss, each built on a small pretrained neural network."""
