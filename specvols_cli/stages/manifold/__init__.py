"""Graphs on the particles, and placing each particle on them."""
