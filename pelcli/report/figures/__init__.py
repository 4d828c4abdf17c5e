"""Figures for a journal: greyscale-safe, one column wide, drawn from saved results alone."""
