"""Export as a SPICE subcircuit: its equations, its formulas and its text."""
