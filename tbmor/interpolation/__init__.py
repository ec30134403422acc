"""Tangential interpolation: chains, their columns, the bases, and the conditions met."""
