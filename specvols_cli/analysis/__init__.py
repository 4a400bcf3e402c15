"""Paths, states, diagnostics, plots and the report."""
