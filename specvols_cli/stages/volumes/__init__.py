"""The spectral volumes, and maps as sums of them."""
