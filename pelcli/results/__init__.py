"""The result object, its tables and its files. No rendering."""
