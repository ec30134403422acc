"""The goal with an input range: each output close to the full model's at all times."""
