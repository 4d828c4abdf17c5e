"""The release number."""

__version__ = "1.6.0"
