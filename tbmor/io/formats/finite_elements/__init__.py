"""What finite element programs export: matrices whose rows are nodes and directions."""
