"""How well the presets segment."""
