"""The components of the covariance, their test, and each particle's coordinates."""
