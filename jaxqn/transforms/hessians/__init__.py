"""Solving with the true Hessian at a solution, and knowing when that cannot be done."""
