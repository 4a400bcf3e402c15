"""Solve the spectral-volume equations with ASPIRE's `WeightedVolumesEstimator`, as a baseline.

Run with the Python of an environment that has PyPI's `aspire`:

    python aspire_estimator.py PARTICLES.star JOB/laplacian.npz
"""

import os
import sys

import numpy as np
from aspire.reconstruction import WeightedVolumesEstimator
from aspire.source import RelionSource

star, laplacian = sys.argv[1:]
source = RelionSource(star, data_folder=os.path.dirname(star))
weights = np.load(laplacian)["eigenvectors"].astype(source.dtype)
try:  # the default preconditioner divides by the kernels between different volumes, which can be 0
    WeightedVolumesEstimator(weights / np.sqrt(len(weights)), source, preconditioner="none").estimate()
except RuntimeError as error:  # raised at the iteration limit; the time spent still counts
    print(f"ASPIRE stopped: {error}")
