"""Phantoms and their images."""
