"""Weighted back-projection, projection, solvers and priors."""
