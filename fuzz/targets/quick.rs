#![no_main]

// The module is private to its crate, and needs only this constant of it.
#[allow(dead_code)]
#[path = "../../backend/src/compression/quick/mod.rs"]
mod quick;

const VALUE_BYTES: std::ops::RangeInclusive<usize> = 32..=64 << 10;

// The input is a dictionary, and then bytes that serve both as a damaged frame and as a value.
libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Some((&share, input)) = data.split_first() else { return };
    let (dictionary, bytes) = input.split_at(input.len() * usize::from(share) / 256);
    let mut codec = quick::Quick::new(&[&quick::MAGIC, dictionary].concat()).unwrap();
    assert!(codec.decompress(bytes).is_none_or(|value| value.len() <= *VALUE_BYTES.end()));
    if VALUE_BYTES.contains(&bytes.len()) {
        let mut frame = Vec::new();
        codec.compress(bytes, &mut frame);
        assert_eq!(codec.decompress(&frame), Some(bytes));
    }
});
