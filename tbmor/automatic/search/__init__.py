"""The search for a small projection: starts, descent and stabilising, on small matrices."""
