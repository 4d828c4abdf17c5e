"""Dense and factored matrices, demeaning and small solvers."""
