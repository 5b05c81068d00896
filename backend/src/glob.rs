//! Key patterns by Redis's rules: `*`, `?`, `[a-z]`, `[^a-z]`, and `\` to escape.

/// Takes time in proportion to the product of the two lengths at worst.
pub fn matches(pattern: &[u8], text: &[u8]) -> bool {
    let (mut pattern, mut text) = (pattern, text);
    // Only the last star ever needs to take more of the text.
    let mut retry: Option<(&[u8], &[u8])> = None;
    loop {
        if let [b'*', rest @ ..] = pattern {
            pattern = rest;
            retry = Some((pattern, text));
            continue;
        }
        let Some((&byte, text_rest)) = text.split_first() else { return pattern.is_empty() };
        if let Some(pattern_rest) = match_one(pattern, byte) {
            (pattern, text) = (pattern_rest, text_rest);
            continue;
        }
        match retry {
            Some(([], _)) => return true,
            Some((after_star, [_, taken @ ..])) => {
                (pattern, text) = (after_star, taken);
                retry = Some((pattern, text));
            }
            _ => return false,
        }
    }
}

/// The rest of the pattern, if its first element matches `byte`.
fn match_one(pattern: &[u8], byte: u8) -> Option<&[u8]> {
    match pattern {
        [] => None,
        [b'?', rest @ ..] => Some(rest),
        [b'[', b'^', class @ ..] => match_class(class, byte, false),
        [b'[', class @ ..] => match_class(class, byte, true),
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => (*literal == byte).then_some(rest),
    }
}

fn match_class(mut class: &[u8], byte: u8, wanted: bool) -> Option<&[u8]> {
    let mut is_member = false;
    loop {
        let (low, high, rest) = match class {
            [] => return (is_member == wanted).then_some(class),
            [b']', rest @ ..] => return (is_member == wanted).then_some(rest),
            [b'\\', only, rest @ ..] => (only, only, rest),
            [low, b'-', high, rest @ ..] => (low.min(high), low.max(high), rest),
            [only, rest @ ..] => (only, only, rest),
        };
        is_member |= (*low..=*high).contains(&byte);
        class = rest;
    }
}

#[cfg(test)]
mod tests {
    use super::matches;

    #[test]
    fn patterns_follow_the_rules_of_redis() {
        let yes = [("*", ""), ("a*b*c", "a-b-b-c"), ("c[ao]t", "cot"), ("c[^a-z]t", "c*t"), (r"c\*t", "c*t")];
        let also = [("c[*]t", "c*t"), ("[z-a]", "m"), ("a?", "ab"), ("[ab", "b"), ("a\\", "a\\"), ("**a", "a")];
        for (pattern, text) in yes.into_iter().chain(also) {
            assert!(matches(pattern.as_bytes(), text.as_bytes()), "{pattern} {text}");
        }
        for (pattern, text) in [("", "a"), ("a", "A"), ("a*b", "a-c"), ("[]", "a"), ("a?", "a"), (r"c\*t", "cat")] {
            assert!(!matches(pattern.as_bytes(), text.as_bytes()), "{pattern} {text}");
        }
        assert!(!matches(&b"a*".repeat(500), &[b'a'; 499]));
    }
}
