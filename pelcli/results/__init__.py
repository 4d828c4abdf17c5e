"""The result object, its files, and its views."""
