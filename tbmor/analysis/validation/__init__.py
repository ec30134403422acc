"""Comparing a reduced model with its full model, independently of how it was made."""
