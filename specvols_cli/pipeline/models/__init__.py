"""The models that give a job's maps."""
