name: test

on: [push, pull_request]

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-latest
    timeout-minutes: 90
    container:
      image: dolfinx/dolfinx:v0.11.0
      # MPICH's ranks talk through /dev/shm, for which the default of 64 MB can be too small.
      options: --shm-size=1g
    steps:
      - uses: actions/checkout@v4
      - run: bash .ci/run
