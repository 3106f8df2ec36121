# Ipopt and its Python interface, which has no official wheels. The rest comes from pip:
#   conda env create --file environment.yml && conda activate pyscpb && pip install ".[ipopt]"
name: pyscpb
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - cyipopt>=1.6.1
  - libblas=*=*openblas  # Ipopt is two to three times slower on BLIS
  - pip
