"""One map, deformed: docs/deform.md."""
