version: 2

build:
  os: ubuntu-24.04
  tools:
    python: "3.11"
  commands:
    - python -m pip install tox
    - python -m tox -e build_docs
    - mkdir -p $READTHEDOCS_OUTPUT
    - cp -r docs/_build/html $READTHEDOCS_OUTPUT/html
