"""File syntax: STAR, MRC and text tables, opened leniently and written whole."""
