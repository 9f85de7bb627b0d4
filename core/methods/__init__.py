"""The change detection methods, each in its own module or package. `method.py` defines their interface."""
