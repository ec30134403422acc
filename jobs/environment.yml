# conda env create -f jobs/environment.yml && conda activate tbmor && pip install --no-deps .
# This file has not been run by the project's tests.
name: tbmor
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - petsc=*=complex* # without this pin, conda-forge gives real scalars
  - slepc=*=complex*
  - petsc4py
  - slepc4py
  - mpi4py
  - numpy
  - scipy
  - h5py
  - matplotlib-base
  - pip
