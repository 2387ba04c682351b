"""Trained networks: in memory, in a file or a workdir, and those that ship with the package."""
