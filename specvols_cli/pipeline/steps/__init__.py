"""The work of each row of the table of stages."""
