"""The one source of the version. docs/architecture.md lists the releases."""

__version__ = "0.5.0"
