# spack env create tbmor jobs/spack.yaml && spack env activate tbmor && spack install
# Then: pip install .   (it adds the small pure-Python dependencies)
# This file has not been run by the project's tests.
spack:
  specs:
    - python@3.11:
    - petsc ~complex +mumps +hypre +metis +mpi +double
    - py-petsc4py
    - py-slepc4py
    - py-mpi4py
    - py-numpy
    - py-scipy
    - py-h5py
    - py-matplotlib
    - py-pip
  concretizer:
    unify: true
  view: true
