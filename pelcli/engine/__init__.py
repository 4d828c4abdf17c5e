"""The PEL solver: penalties, multipliers, the fit, its certificate, and the tuning path."""
