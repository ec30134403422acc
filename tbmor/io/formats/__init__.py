"""One file a format: bytes to named matrices and back, and nothing about roles."""
