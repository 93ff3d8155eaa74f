name: dolfinx-unfitted
channels:
  - conda-forge
  - nodefaults
dependencies:
  - fenics-dolfinx=0.11
  - mpich
  - petsc=*=*real*
  - petsc4py
  - slepc4py
  - numba
  - scipy
  - pip
  # Geometry files
  - igl
  - trimesh
  - meshio
  - plyfile
  - mrcfile
  - pillow
  - nibabel
  - tifffile
  # Pictures and progress
  - matplotlib-base
  - pyvista
  - tqdm
  # Tests and manual
  - mypy
  - pytest
  - pytest-timeout
  - pytest-xdist
  - ruff
  - python-build
  - setuptools
  - sphinx
  - myst-parser
  - jupytext
  # For compressed TIFF files, and for MHA and NRRD. conda-forge's builds pin other libraries
  # than dolfinx 0.11 does.
  - pip:
      - imagecodecs
      - simpleitk
