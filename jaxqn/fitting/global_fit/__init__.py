"""A batch of fits that share some parameters, by variable projection (Golub and Pereyra, 1973).

For given shared parameters the rows are separate fits, and the batch driver solves them. What is
left is a small least-squares problem in the shared parameters, whose Gauss-Newton matrix is the sum
of the rows' Schur complements. Levenberg and Marquardt's step solves that.
"""
