"""Typed options, which serve the library and the commands alike."""
