//! The nmdb daemon.

fn main() {}
