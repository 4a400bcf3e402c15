"""Models in which density moves."""
