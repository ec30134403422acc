"""Files: models in many formats, input tables, checkpoints and results."""
