"""The distributed engine: mpi4py teams, PETSc matrices, MUMPS solves and SLEPc searches."""
