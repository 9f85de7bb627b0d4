"""Reads an algorithm's parameters without running it."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from qgis.core import QgsProcessingContext, QgsProject

from ..algorithms.framework.base import Algorithm
from ..algorithms.framework.inputs import Inputs
from ..algorithms.framework.layers import closing_loaded_layers
from ..core.base.runner import Runner


def new_context() -> Any:
    context = QgsProcessingContext()
    context.setProject(QgsProject.instance())
    return context


@contextmanager
def inputs_of(algorithm: Algorithm, parameters: dict[str, Any]) -> Iterator[Inputs]:
    """Parameters as a run of the algorithm would read them."""
    context = new_context()
    algorithm.initAlgorithm()
    with closing_loaded_layers(context):
        yield Inputs(algorithm, parameters, context, Runner())
