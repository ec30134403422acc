"""Names, maps and roles: from matrices to a system, and back."""
