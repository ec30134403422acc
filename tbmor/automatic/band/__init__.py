"""The measure without an input range: the errors of G1 and G2 over a band. See docs/band.md."""
