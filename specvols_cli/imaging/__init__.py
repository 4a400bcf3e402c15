"""Conventions, stated once: poses, CTF, Fourier grids, symmetry and masks."""
