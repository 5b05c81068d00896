//! Sizes, as the config file and the flags of all programs have them.

/// `512M`, `512mb` and `512 MiB` all mean the same: every unit is a power of 1024.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let lower = text.to_ascii_lowercase();
    let (number, unit) = lower.split_at(lower.find(|c: char| c.is_ascii_alphabetic()).unwrap_or(lower.len()));
    let units = [("k", 10), ("m", 20), ("g", 30), ("t", 40)];
    let shift = units.iter().find(|(letter, _)| matches!(unit.strip_prefix(letter), Some("" | "b" | "i" | "ib")));
    let shift = shift.map(|(_, shift)| *shift).or(matches!(unit, "" | "b").then_some(0));
    let bytes = shift.zip(number.trim().parse::<f64>().ok()).map(|(shift, number)| number * (1u64 << shift) as f64);
    // A fraction of a byte is more likely a thousands separator, as in 1.024.
    let is_sane = |bytes: &f64| (0.0..1e18).contains(bytes) && (shift != Some(0) || !number.contains('.'));
    bytes.filter(is_sane).map(|bytes| bytes as u64).ok_or_else(|| format!("{text:?} is not a size like 512M or 1.5G"))
}
