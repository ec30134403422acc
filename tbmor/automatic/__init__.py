"""The automatic method: few large factorisations, then a search on small matrices."""
