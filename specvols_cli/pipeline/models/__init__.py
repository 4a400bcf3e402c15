"""The models that give a job's maps. `base` says what a model is, and `table` lists them."""
