"""Measures the published methods when they follow their papers exactly. See accuracy.py for the folders."""

from __future__ import annotations

import argparse
from pathlib import Path

from accuracy import by_group, evaluate, labelled_pairs
from common import MAIN, METHODS


def main() -> None:
    """Print each method's kappa with `literal` set."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", type=Path, nargs="+")
    pairs = labelled_pairs(parser.parse_args().folders)
    settings = {"literal": True}
    results = {f"`{name}`": evaluate(pairs, METHODS[name](**settings)) for name in (*MAIN[1:], "emmrf")}
    print(by_group(pairs, results, "With `LITERAL`"))


if __name__ == "__main__":
    main()
