name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ci-${{ github.ref }}
  cancel-in-progress: true

jobs:
  test:
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-go@v5
        with:
          go-version-file: e2e/tools/go.mod
          cache: false
      - uses: actions/cache@v4
        with:
          path: ~/.cache/hitlane/tools-*
          key: tools-${{ hashFiles('e2e/tools/go.sum') }}
      - run: sudo --preserve-env env "PATH=$PATH" bash .ci/run

  deny:
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v4
      - uses: EmbarkStudios/cargo-deny-action@v2
