//! Whole-system tests, a module per topic. `make test` builds the binaries that they run.
