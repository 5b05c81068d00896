//! The nmdb client library.
