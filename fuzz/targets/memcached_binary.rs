#![no_main]

#[path = "../../transport/tests/wires/properties.rs"]
mod properties;

use nmdb_transport::wire::memcached::Memcached;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Some((&choice, input)) = data.split_first() else { return };
    properties::check(&Memcached::new(false), &[&[0x80], input].concat(), 1 + usize::from(choice % 32));
});
