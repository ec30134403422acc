# conda env create -f jobs/environment.yml && conda activate tbmor && pip install .
name: tbmor
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - petsc=*=real* # or complex*, here and below
  - slepc=*=real*
  - petsc4py
  - slepc4py
  - mpi4py
  - numpy
  - scipy
  - h5py
  - matplotlib-base
  - pip
