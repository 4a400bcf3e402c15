"""Filters on maps that depend on place."""
