use fastrand::Rng;

use super::*;

/// Pieces of `source`, of itself, digits, runs and noise.
fn patchwork(rng: &mut Rng, source: &[u8], length: usize) -> Vec<u8> {
    let mut value = Vec::new();
    while value.len() < length {
        let longest = [8, 40, 700][rng.usize(..3)];
        let count = rng.usize(..longest);
        let mut piece_of = |bytes: &[u8]| bytes[rng.usize(..=bytes.len())..].iter().take(count).copied().collect();
        let pieces: [Vec<u8>; 2] = [piece_of(source), piece_of(&value)];
        match rng.usize(..5) {
            kind @ (0 | 1) => value.extend(&pieces[kind]),
            2 => value.extend((0..count).map(|_| DIGITS[rng.usize(..16)])),
            3 => value.extend(std::iter::repeat_n(rng.u8(..), count)),
            _ => value.extend((0..count).map(|_| rng.u8(..))),
        }
    }
    value.truncate(length);
    value
}

#[test]
fn any_value_comes_back_and_no_damage_to_its_frame_panics() {
    let mut rng = Rng::with_seed(1);
    for dictionary_bytes in [0, 3, 1000, DICTIONARY_BYTES_MAX - MAGIC.len()] {
        let dictionary = [&MAGIC[..], &patchwork(&mut rng, b"", dictionary_bytes)].concat();
        let (mut writer, mut reader) = (Quick::new(&dictionary).unwrap(), Quick::new(&dictionary).unwrap());
        for round in 0..2000 {
            let length = if round % 100 == 0 { VALUE_BYTES_MAX } else { rng.usize(32..2000) };
            let (value, mut frame) = (patchwork(&mut rng, &dictionary, length), Vec::new());
            writer.compress(&value, &mut frame);
            assert!(reader.decompress(&frame) == Some(&value), "{dictionary_bytes}, round {round}");
            assert_ne!(reader.decompress(&frame[..frame.len() - 1]), Some(&value[..]));
            let at = rng.usize(..frame.len());
            frame[at] = rng.u8(..);
            assert!(reader.decompress(&frame).is_none_or(|value| value.len() <= VALUE_BYTES_MAX));
        }
    }
}

#[test]
fn a_frame_reads_as_the_storage_format_says() {
    let mut quick = Quick::new(b"nmq1{\"name\":\"a rather long text\",\"id\":").unwrap();
    let steps: [&[u8]; 4] = [
        // No literal, and a copy of 20 + 14 bytes from 34 back.
        &[34, 0, 0b000_1111 << 1, 14],
        // Five packed digits, and a copy of 5 + 1 bytes from 11 back.
        &[11, 0, 0b111_0001 << 1, 0x85, 0x12, 0xab, 0xf0],
        // Two bytes, and no copy.
        &[0, 0, 0b010_0000 << 1, b'{', b'}'],
        // Eight bytes, and no copy.
        &[0, 0, 0b111_0000 << 1, 8, b'l', b'i', b't', b'e', b'r', b'a', b'l', b'}'],
    ];
    let value = br#"{"name":"a rather long text","id":12abf,"id":{}literal}"#;
    assert_eq!(quick.decompress(&steps.concat()), Some(&value[..]));
    for (damaged, fault) in [([4, 0, 0], "a copy that overlaps"), ([39, 0, 0], "a copy from before the dictionary")] {
        assert_eq!(quick.decompress(&damaged), None, "{fault}");
    }
}
