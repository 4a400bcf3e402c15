"""Errors, threads, MPI ranks, memory and progress."""
