"""cryoSPARC's files."""
