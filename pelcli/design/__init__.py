"""A table to arrays: terms, roles, the sample, fixed effects and collinearity. No files."""
