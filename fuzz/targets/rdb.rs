#![no_main]

use nmdb_rdb::{Builder, Built, FileReader, Limits, Part, Payload, ScratchPages};

const LIMITS: Limits = Limits { value_bytes: 1 << 20, small_hash_bytes: 256 };
const NOW_MS: u64 = 1 << 40;

fn build(value: nmdb_rdb::Value, input: &mut nmdb_rdb::Input<impl std::io::Read>) -> nmdb_rdb::Result {
    let (mut builder, pages) = (Builder::new(value, b"key", LIMITS, NOW_MS), &mut ScratchPages::new(1, std::env::temp_dir(), 64 << 20));
    builder.advance(input, pages, [u64::MAX; 2])?;
    if let Built::Collection(mut collection) = builder.finish(0)? {
        collection.settle(pages).expect("what was built is sound");
    }
    Ok(())
}

// The input serves as a `DUMP` payload, whose checksum is not looked at, and as the body of a file of either dialect.
libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    for version in [12, 80] {
        let bytes = [data, &[version, 0], &[0; 8]].concat();
        if let Some(payload) = Payload::new(&bytes) {
            _ = payload.libraries(LIMITS.value_bytes);
            let input = &mut payload.input(0, LIMITS.value_bytes);
            _ = payload.open(input).and_then(|value| build(value, input));
        }
    }
    for header in [b"REDIS0012", b"VALKEY080"] {
        let bytes = [header, data].concat();
        let mut reader = FileReader::new(&bytes[..]);
        while let Ok(Some(part)) = reader.next_part() {
            if let Part::Key(_, value) = part
                && build(value, &mut reader.input).is_err()
            {
                break;
            }
        }
    }
});
