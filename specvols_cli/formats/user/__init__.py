"""What users bring beside their particles: masks, maps, models and coordinates."""
