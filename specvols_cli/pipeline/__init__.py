"""The library under the commands: the table of stages, their options, and a job's life."""
