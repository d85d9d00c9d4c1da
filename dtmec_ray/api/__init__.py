"""The Python API: what the command line does, with pandas frames for results."""
