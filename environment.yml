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
  - trimesh
  - meshio
  - mrcfile
  - pillow
  - nibabel
  - tifffile
  - zarr>=3
  # Pictures and progress
  - matplotlib-base
  - pyvista>=0.47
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
      # For reaction networks. PyPI's libsbml has the spatial package.
      - antimony
      - python-libsbml
