"""The goal without an input range: small relative errors of G1 and G2 over a band."""
