"""Tests of what the particle file and the user say, against a few of the images."""
