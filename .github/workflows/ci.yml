name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  tox:
    name: ${{ matrix.tox }} on ${{ matrix.os || 'ubuntu-latest' }}
    runs-on: ${{ matrix.os || 'ubuntu-latest' }}
    strategy:
      fail-fast: false
      matrix:
        include:
          - { tox: py311, python: "3.11" }
          - { tox: py312, python: "3.12" }
          - { tox: py313, python: "3.13" }
          - { tox: py313, python: "3.13", os: macos-latest }
          - { tox: py313, python: "3.13", os: windows-latest }
          - { tox: oldestdeps, python: "3.11" }
          - { tox: coverage, python: "3.11" }
          - { tox: codestyle, python: "3.11" }
          - { tox: build_docs, python: "3.11" }
          - { tox: package, python: "3.11" }
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - run: python -m pip install tox
      - run: tox -e ${{ matrix.tox }}
