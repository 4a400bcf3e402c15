"""Solvers of the normal equations: by voxel, and the paper's exact ones."""
