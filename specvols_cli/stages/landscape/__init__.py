"""The steps of `landscape`, arrays in and arrays out. The equations are in docs/mathematics/landscape.md."""
