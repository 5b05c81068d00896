//! Random commands from patterns.

use fastrand::Rng;

/// Expands `pattern`. `{a|b|}` is one of its choices, which may nest, and `<name>` is what `fill`
/// returns, expanded in turn.
pub fn expand(pattern: &str, random: &mut Rng, fill: fn(&str, &mut Rng) -> String) -> String {
    let mut text = pattern.to_owned();
    loop {
        let (open, close, choice) = if let Some(close) = text.find('}') {
            let open = text[..close].rfind('{').expect("balanced braces");
            let choices: Vec<_> = text[open + 1..close].split('|').collect();
            (open, close, choices[random.usize(..choices.len())].to_owned())
        } else if let (Some(open), Some(close)) = (text.find('<'), text.find('>')) {
            (open, close, fill(&text[open + 1..close], random))
        } else {
            return text;
        };
        text.replace_range(open..=close, &choice);
    }
}
