"""The reduction of a model, for the command line and for Python."""
