"""Runs the fitting scripts for test_models.py in one process, because importing takes longer than most of them."""

import contextlib
import importlib
import io
import json
import sys
from pathlib import Path

import clicks
import folds
import kernel
import simulated_user


def run(command):
    """Return what a script prints, or how it failed."""
    sys.argv = command
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        try:
            folds.run_script(importlib.import_module(command[0]).main)
        except (Exception, SystemExit) as error:
            return f"FAILED: {error!r}"
    return printed.getvalue()


if __name__ == "__main__":
    commands = json.load(sys.stdin)
    entry = {"name": "fire", "folder": Path("a/north-fire"), "kind": "multispectral"}
    episodes = kernel.simulate_episodes(entry)[-4:]
    kernels = kernel.INITIAL_KERNEL, kernel.fit_kernel(episodes)
    outcomes = {
        "losses": [float(sum((episode.errors(one) ** 2).sum() for episode in episodes)) for one in kernels],
        "kappas": clicks.at_errors(simulated_user.SimulatedUser.with_synthetic_fields(entry, wanted=True)),
    }
    kernel._MAX_EVALUATIONS = 1  # The search was tested above.
    print(json.dumps(outcomes | {name: run(command) for name, command in commands.items()}))
