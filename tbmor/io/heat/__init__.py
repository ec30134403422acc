"""Heat conduction from a mesh: its regions, their matrices by scikit-fem, and the model."""
