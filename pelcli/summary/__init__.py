"""From published estimates to `Sums`, and the usual estimators for them."""
