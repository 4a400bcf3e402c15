"""STAR, MRC, cryoSPARC files and the job folder: the only code that opens files."""
