"""The functions of the public Python API, which the package's root exports."""
