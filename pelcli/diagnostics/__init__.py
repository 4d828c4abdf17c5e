"""One file for each question about the moments and the fit."""
