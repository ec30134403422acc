"""What a run writes: checkpoints and results, all atomically."""
