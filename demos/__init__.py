"""Demos. Run one from the repository's root, as `python -m demos.prepare`."""
