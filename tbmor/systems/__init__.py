"""Structured bilinear systems: sums of constant matrices with scalar coefficients in s."""
