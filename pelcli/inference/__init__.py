"""The reduced moments, their covariance, and the tests that every method shares."""
