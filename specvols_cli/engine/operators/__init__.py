"""Projection, back-projection and rigid motion."""
