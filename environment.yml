# All that a run needs, from conda-forge. `make setup` installs this list, or: conda env create --file environment.yml
name: parrecov
channels:
  - conda-forge
dependencies:
  - python>=3.10
  - pip
  - openmpi
  - petsc=*=real*
  - h5netcdf
  - h5py>=3.7
  - matplotlib-base>=3.6
  - mpi4py>=3.1
  - numba>=0.59
  - numpy>=1.24
  - petsc4py>=3.18
  - pillow
  - scipy>=1.10
  - threadpoolctl>=3
  - xarray>=2023.1
