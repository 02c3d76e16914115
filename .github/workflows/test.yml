# SPDX-License-Identifier: MIT OR Apache-2.0
name: test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  test:
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      # The release, components and targets that rust-toolchain.toml names.
      - run: rustup toolchain install --no-self-update
      # It installs QEMU and whatever else it needs.
      - run: cargo xtask test
