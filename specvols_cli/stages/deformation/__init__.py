"""One map, deformed: docs/mathematics/deform.md."""
