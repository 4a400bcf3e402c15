"""One thin click module per command: parse, read, call, write."""
