"""The nested tables that describe a model in a job file."""
