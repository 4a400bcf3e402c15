"""Paths, states, diagnostics and plots."""
