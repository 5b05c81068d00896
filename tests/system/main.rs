//! Whole-system tests, a module per topic. `make test` builds the binaries that they run.

mod access;
mod applications;
mod backup;
mod buckets;
mod c_library;
mod capacity;
mod carriers;
mod classic;
mod client;
mod cluster;
mod compression;
mod crash;
mod disk_faults;
mod expiry;
mod lifecycle;
mod memcached;
mod mirrors;
mod model;
mod postgres;
mod protocol_cases;
mod redis;
mod tools;
