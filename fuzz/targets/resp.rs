#![no_main]

#[path = "../../transport/tests/wires/properties.rs"]
mod properties;

use nmdb_transport::wire::resp::Resp;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Some((&choice, input)) = data.split_first() else { return };
    properties::check(&Resp::default(), input, 1 + usize::from(choice % 32));
});
