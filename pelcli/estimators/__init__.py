"""One file for each method, and the one list of methods."""
