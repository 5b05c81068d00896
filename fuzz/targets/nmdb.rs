#![no_main]

#[path = "../../transport/tests/wires/properties.rs"]
mod properties;

use nmdb_transport::wire::nmdb::Nmdb;
use nmdb_transport::wire::{Decoded, Limits, Wire};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Some((&choice, input)) = data.split_first() else { return };
    properties::check(&Nmdb::stream(), input, 1 + usize::from(choice % 32));
    // A datagram is one whole message of any content, so the properties of streams don't apply.
    let limits = Limits { value_bytes: 300, request_bytes: 1000 };
    let decoded = Nmdb::datagram(512).decode(input, &limits);
    assert!(!matches!(decoded, Decoded::Incomplete { .. }));
});
