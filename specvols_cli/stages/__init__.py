"""The method's steps, arrays in and arrays out. This is the Python API."""
