"""Simulation designs, Monte Carlo studies and subsample stability."""
