//! The bytes of each request and of the replies that it may get, built once for a run.
//!
//! Only a key's digits vary. They also open its value, so a reply with another key's value is caught.

use anyhow::{Result, bail};
use nmdb_transport::wire::nmdb::{Command, code, flag};

use crate::keys::Digits;
use crate::workload::{Durability, Protocol};

/// Marks where the digits go while a template is built. No header or filler contains it.
const SLOT: &str = "<##########>";
/// An incomplete reply is checked as it comes once it has this much, which is beyond every slot.
const LONG_BYTES: usize = 4096;
/// Of a shorter incomplete reply only this much is compared, so that a long one is not read over and over.
const EARLY_CHECK_BYTES: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Get,
    Set,
    Wait,
}

pub struct Template {
    bytes: Vec<u8>,
    slots: Vec<usize>,
}

impl Template {
    fn new(bytes: impl Into<Vec<u8>>) -> Self {
        let bytes = bytes.into();
        let slots = memchr::memmem::find_iter(&bytes, SLOT).collect();
        Self { bytes, slots }
    }

    #[inline]
    pub fn write(&self, digits: &Digits, out: &mut Vec<u8>) {
        let start = out.len();
        out.extend_from_slice(&self.bytes);
        self.slots.iter().for_each(|slot| out[start + slot..][..digits.len()].copy_from_slice(digits));
    }

    /// Whether `input` starts with the whole of this template.
    #[inline]
    fn opens(&self, digits: &Digits, input: &[u8]) -> bool {
        input.get(..self.bytes.len()).is_some_and(|input| self.starts_with(digits, input))
    }

    /// `input` reaches past the last slot, and not past the end.
    #[inline]
    fn starts_with(&self, digits: &Digits, input: &[u8]) -> bool {
        let mut from = 0;
        for &slot in &self.slots {
            if input[from..slot] != self.bytes[from..slot] || input[slot..][..digits.len()] != *digits {
                return false;
            }
            from = slot + digits.len();
        }
        input[from..] == self.bytes[from..input.len()]
    }

    fn may_yet_match(&self, input: &[u8]) -> bool {
        let alike = |(seen, wanted): (&u8, &u8)| seen == wanted || SLOT.as_bytes().contains(wanted);
        input.len() < self.bytes.len() && input.iter().zip(&self.bytes).take(EARLY_CHECK_BYTES).all(alike)
    }
}

pub struct Exchange {
    pub request: Template,
    /// The usual reply comes first. For a read, the last one is the miss.
    pub replies: Vec<Template>,
}

pub struct Script([Exchange; 3]);

impl Script {
    pub fn new(protocol: Protocol, durability: Durability, value_size: usize, replicas: u32) -> Self {
        let mut rng = fastrand::Rng::with_seed(1);
        let opening = if value_size >= SLOT.len() { SLOT } else { "" };
        let value: String =
            opening.chars().chain(std::iter::repeat_with(|| rng.alphanumeric())).take(value_size).collect();
        Self::with_value(protocol, durability, value, replicas)
    }

    pub fn for_rows(protocol: Protocol, durability: Durability, name_bytes: usize) -> Self {
        let row = format!(r#"{{"id":"key:{SLOT}","name":"{}"}}"#, "x".repeat(name_bytes));
        Self::with_value(protocol, durability, row, 0)
    }

    fn with_value(protocol: Protocol, durability: Durability, value: String, replicas: u32) -> Self {
        let (key, value_size) = (format!("key:{SLOT}"), value.len());
        let text = |request: String, replies: &[&str]| Exchange {
            request: Template::new(request),
            replies: replies.iter().copied().map(Template::new).collect(),
        };
        let [get, set] = match protocol {
            Protocol::Nmdb => nmdb(key.as_bytes(), value.as_bytes(), durability),
            Protocol::Redis => [
                text(resp(&["GET", &key]), &[&format!("${value_size}\r\n{value}\r\n"), "$-1\r\n"]),
                text(resp(&["SET", &key, &value]), &["+OK\r\n"]),
            ],
            Protocol::Memcached => [
                text(
                    format!("get {key}\r\n"),
                    &[&format!("VALUE {key} 0 {value_size}\r\n{value}\r\nEND\r\n"), "END\r\n"],
                ),
                text(format!("set {key} 0 0 {value_size}\r\n{value}\r\n"), &["STORED\r\n"]),
            ],
        };
        Self([get, set, text(resp(&["WAIT", &replicas.to_string(), "0"]), &[&format!(":{replicas}\r\n")])])
    }

    #[inline]
    pub fn exchange(&self, kind: Kind) -> &Exchange {
        &self.0[kind as usize]
    }

    /// The length of the reply that starts `input` and whether it is a miss, or `None` if it is incomplete.
    #[inline]
    pub fn check(&self, kind: Kind, digits: &Digits, input: &[u8]) -> Result<Option<(usize, bool)>> {
        let replies = &self.exchange(kind).replies;
        if let Some(index) = replies.iter().position(|reply| reply.opens(digits, input)) {
            return Ok(Some((replies[index].bytes.len(), kind == Kind::Get && index + 1 == replies.len())));
        }
        if replies.iter().any(|reply| reply.may_yet_match(input)) {
            return Ok(None);
        }
        let shown = input[..input.len().min(200)].escape_ascii();
        bail!("wrong reply to {kind:?} of key:{}: \"{shown}\"", digits.escape_ascii())
    }

    /// If `input` is the right start of a long reply, what must follow it.
    pub fn rest_of(&self, kind: Kind, digits: &Digits, input: &[u8]) -> Option<&[u8]> {
        let is_long = |reply: &&Template| (LONG_BYTES..reply.bytes.len()).contains(&input.len());
        let mut replies = self.exchange(kind).replies.iter().filter(is_long);
        replies.find(|reply| reply.starts_with(digits, input)).map(|reply| &reply.bytes[input.len()..])
    }
}

pub fn resp(words: &[&str]) -> String {
    words.iter().fold(format!("*{}\r\n", words.len()), |text, word| format!("{text}${}\r\n{word}\r\n", word.len()))
}

fn nmdb(key: &[u8], value: &[u8], durability: Durability) -> [Exchange; 2] {
    let request = |command: Command<'_>, flags| {
        let mut bytes = Vec::new();
        command.encode_frame(1, flags, &mut bytes);
        Template::new(bytes)
    };
    let blob = [&(value.len() as u32).to_be_bytes(), value].concat();
    let flags = match durability {
        Durability::Cache => flag::CACHE_ONLY,
        Durability::Async => 0,
        Durability::Sync => flag::SYNC,
    };
    let reply = |code, payload| Template::new(nmdb_reply(code, payload));
    let reads = vec![reply(code::HIT, &blob), reply(code::OK, &blob), reply(code::NOTIN, &[])];
    [
        Exchange { request: request(Command::Get { key }, 0), replies: reads },
        Exchange { request: request(Command::Set { key, value }, flags), replies: vec![reply(code::OK, &[])] },
    ]
}

/// A framed reply to request 1.
pub fn nmdb_reply(code: u32, payload: &[u8]) -> Vec<u8> {
    [[12 + payload.len() as u32, 1, code].map(u32::to_be_bytes).as_flattened(), payload].concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_and_a_value_that_touch_each_get_the_digits() {
        let mut request = Vec::new();
        Script::new(Protocol::Nmdb, Durability::Cache, 12, 0)
            .exchange(Kind::Set)
            .request
            .write(b"123456789012", &mut request);
        assert!(request.ends_with(b"key:123456789012123456789012"));
    }

    #[test]
    fn the_rest_of_a_long_reply_is_known_only_from_its_right_start() {
        let (script, mut hit) = (Script::new(Protocol::Redis, Durability::Cache, 10_000, 0), Vec::new());
        script.exchange(Kind::Get).replies[0].write(b"000000000042", &mut hit);
        assert_eq!(script.rest_of(Kind::Get, b"000000000042", &hit[..5000]), Some(&hit[5000..]));
        assert_eq!(script.rest_of(Kind::Get, b"000000000043", &hit[..5000]), None);
        assert_eq!(script.rest_of(Kind::Get, b"000000000042", &hit[..10]), None);
    }

    #[test]
    fn a_reply_passes_only_when_it_is_whole_and_every_byte_is_right() {
        let (digits, other) = (b"000000000042", b"000000000043");
        for protocol in [Protocol::Nmdb, Protocol::Redis, Protocol::Memcached] {
            let script = Script::new(protocol, Durability::Cache, 100, 0);
            let (mut hit, mut miss) = (Vec::new(), Vec::new());
            script.exchange(Kind::Get).replies[0].write(digits, &mut hit);
            script.exchange(Kind::Get).replies.last().unwrap().write(digits, &mut miss);
            assert_eq!(script.check(Kind::Get, digits, &hit).unwrap(), Some((hit.len(), false)));
            assert_eq!(script.check(Kind::Get, digits, &miss).unwrap(), Some((miss.len(), true)));
            assert!(script.check(Kind::Get, other, &hit).is_err());
            assert!(script.check(Kind::Set, digits, b"-ERR no\r\n").is_err());
            for at in 0..hit.len() {
                assert_eq!(script.check(Kind::Get, digits, &hit[..at]).unwrap(), None);
                let mut damaged = hit.clone();
                damaged[at] ^= 0x40;
                assert!(script.check(Kind::Get, digits, &damaged).is_err());
            }
        }
    }
}
