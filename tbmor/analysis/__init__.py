"""Judging a model: transfer functions, errors, time responses, poles and plots."""
