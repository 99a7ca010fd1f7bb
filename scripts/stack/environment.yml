# The stack from conda-forge, less Firedrake, which conda-forge lacks: scripts/stack/conda adds that from PyPI.
# Python and NumPy are the newest that Firedrake 2026.10 supports. A change to this file makes a new stack.
name: vegfire
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.14
  - numpy=2.5
  - scipy=1.18
  - sympy=1.14
  - matplotlib-base=3.11
  - jinja2=3.1
  - rich=15.0
  # Firedrake accepts this one release of PETSc.
  - petsc=3.26.0=real*
  - petsc4py=3.26.0
  - slepc4py=3.26.0
  - openmpi=5.0
  - mpi4py=4.1
  # Firedrake imports h5py. Only its CheckpointFile, which vegfire does not use, needs a parallel one.
  - h5py=3.16
  - rtree=1.4
  # The extra vegfire[gis].
  - rasterio=1.5
  - pyogrio=0.12
  - shapely=2.1
  - pyproj=3.7
  - python-gmsh=4.15
  # To build Firedrake and libsupermesh, and to compile kernels at run time.
  - c-compiler=2.0
  - cxx-compiler=2.0
  - fortran-compiler=2.0
  - cmake=4.4
  - ninja=1.13
  - pkg-config=0.29
  - pkgconfig=1.6
  - cython=3.3
  - pybind11=3.1
  - scikit-build-core=1.1
  - setuptools=84.0
  - pip=26.2
