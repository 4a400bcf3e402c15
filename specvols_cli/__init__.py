"""A map for every cryo-EM particle, by Laplacian spectral volumes."""

__version__ = "1.0.0"
