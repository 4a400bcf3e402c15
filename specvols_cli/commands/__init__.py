"""The commands: each parses, calls `pipeline` and prints. Heavy imports sit inside functions, so help is instant."""
