"""Sizes past which input is refused at once. All lie well above real use."""

ROWS = 20_000_000  # after symmetry expansion
LINE = 1_000_000  # characters in a line of a table
BOX = 1024
SMALLEST_BOX = 8
FEWEST_PARTICLES = 50
COMPONENTS = 64  # q
SPECTRAL_VOLUMES = 128  # r
NEIGHBOURS = 1000  # k
PAPER_BOX = 16  # of the paper's covariance, whose memory grows as the sixth power of its box
