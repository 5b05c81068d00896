//! The keys of the writes that a Redis passes on to its replicas.

pub type Words = Vec<Vec<u8>>;

#[derive(Default)]
pub struct Keys<'a> {
    /// Those on which the write's effect depends. A few other words may be among them.
    pub read: &'a [Vec<u8>],
    pub written: Vec<&'a [u8]>,
    /// They are also written under this database's number.
    pub other_database: Option<&'a [u8]>,
    /// It may give the written keys an expiry.
    pub sets_expiry: bool,
}

/// What follows the first of these options.
fn operand<'a>(options: &'a [Vec<u8>], names: &[&str]) -> Option<&'a [u8]> {
    options.windows(2).find(|pair| has(&pair[..1], names)).map(|pair| &pair[1][..])
}

fn has(options: &[Vec<u8>], names: &[&str]) -> bool {
    options.iter().any(|word| names.iter().any(|name| word.eq_ignore_ascii_case(name.as_bytes())))
}

/// The name of the write is in upper case.
pub fn keys(words: &Words) -> Keys<'_> {
    const CONDITIONS: [&str; 6] = ["XX", "KEEPTTL", "IFEQ", "IFNE", "IFDEQ", "IFDNE"];
    let from = |index: usize| words.get(index..).unwrap_or_default();
    let one = |index: usize| words.get(index..=index).unwrap_or_default();
    let (first, both, none) = (one(1), words.get(1..3).unwrap_or_default(), &words[..0]);
    let (read, written, step) = match &words[0][..] {
        b"SELECT" | b"SWAPDB" | b"FLUSHALL" | b"FLUSHDB" | b"FUNCTION" | b"SCRIPT" | b"EVAL" | b"EVALSHA" => {
            (none, none, 1)
        }
        b"DEL" | b"UNLINK" => (none, from(1), 1),
        b"MSET" | b"MSETNX" => (none, from(1), 2),
        b"MSETEX" => {
            let count = first.first().and_then(|count| str::from_utf8(count).ok()?.parse::<usize>().ok());
            let split = count.and_then(|count| from(2).split_at_checked(count.checked_mul(2)?));
            let (pairs, options) = split.unwrap_or_default();
            (if has(options, &CONDITIONS) { pairs } else { none }, pairs, 2)
        }
        b"SET" if has(from(3), &CONDITIONS) => (first, first, 1),
        b"SET" | b"SETEX" | b"PSETEX" | b"SETNX" | b"GETSET" | b"RESTORE" | b"RESTORE-ASKING" => (none, first, 1),
        b"RENAME" | b"RENAMENX" => (first, both, 1),
        b"LMOVE" | b"RPOPLPUSH" | b"SMOVE" => (both, both, 1),
        b"COPY" => (first, one(2), 1),
        b"BITOP" => (from(3), one(2), 1),
        b"PFMERGE" => (from(1), first, 1),
        b"SUNIONSTORE" | b"SINTERSTORE" | b"SDIFFSTORE" => (from(2), first, 1),
        b"ZUNIONSTORE" | b"ZINTERSTORE" | b"ZDIFFSTORE" => (from(3), first, 1),
        b"ZRANGESTORE" | b"GEOSEARCHSTORE" => (one(2), first, 1),
        b"SORT" | b"GEORADIUS" | b"GEORADIUSBYMEMBER" => {
            let written = operand(from(2), &["STORE", "STOREDIST"]).into_iter().collect();
            return Keys { read: first, written, ..Keys::default() };
        }
        b"XGROUP" | b"PFDEBUG" => (one(2), one(2), 1),
        _ => (first, first, 1),
    };
    let other_database = match &words[0][..] {
        b"MOVE" => words.get(2).map(Vec::as_slice),
        b"COPY" => operand(from(3), &["DB"]),
        _ => None,
    };
    let sets_expiry = match &words[0][..] {
        b"SET" => words.len() > 3,
        b"SETEX" | b"PSETEX" | b"MSETEX" | b"RESTORE" | b"RESTORE-ASKING" => true,
        // A hash goes with its last field.
        b"PEXPIREAT" | b"EXPIREAT" | b"PEXPIRE" | b"EXPIRE" | b"HPEXPIREAT" | b"HSETEX" => true,
        _ => false,
    };
    Keys { read, written: written.iter().step_by(step).map(Vec::as_slice).collect(), other_database, sets_expiry }
}

/// A source makes an approximate trim exact, but leaves its `LIMIT` in place, which only a replica ignores.
pub fn drop_trim_limit(words: &mut Words) {
    let mut index = 2;
    while let (b"XADD" | b"XTRIM", Some([option, after, ..])) = (&words[0][..], words.get(index..)) {
        match &option.to_ascii_uppercase()[..] {
            b"LIMIT" => drop(words.drain(index..index + 2)),
            b"MAXLEN" | b"MINID" => index += if matches!(&after[..], b"=" | b"~") { 3 } else { 2 },
            b"NOMKSTREAM" => index += 1,
            _ => return,
        }
    }
}
