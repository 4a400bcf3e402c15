"""The steps of `landscape`, arrays in and arrays out. Docstrings cite the equations of docs/landscape.md."""
