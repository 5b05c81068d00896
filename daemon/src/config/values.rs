//! The kinds of value that flags and config keys take. Each has one parser for both.

use std::fmt;
use std::marker::PhantomData;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::str::FromStr;

use nmdb_backend::cache::Policy;
use nmdb_backend::store::{self, StoreKind};
use nmdb_transport::{Endpoint, Level};
use serde::de::{self, Deserialize, Deserializer, IntoDeserializer};

/// A value that is read from text. In a config file it may also be a bare number.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Text<T>(pub T);

pub trait Parse: Sized {
    fn parse(text: &str) -> Result<Self, String>;
}

impl<T: Parse> FromStr for Text<T> {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        T::parse(text.trim()).map(Self)
    }
}

impl<'de, T: Parse> Deserialize<'de> for Text<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(TextVisitor(PhantomData))
    }
}

struct TextVisitor<T>(PhantomData<T>);

impl<T: Parse> de::Visitor<'_> for TextVisitor<T> {
    type Value = Text<T>;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("text in quotes, or a whole number")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Text<T>, E> {
        text.parse().map_err(E::custom)
    }

    fn visit_i64<E: de::Error>(self, number: i64) -> Result<Text<T>, E> {
        self.visit_str(&number.to_string())
    }
}

/// One value, or a list of them.
#[derive(Clone, Debug, PartialEq)]
pub struct Many<T>(pub Vec<T>);

impl<T> Default for Many<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

/// On the command line, a list has commas.
impl<T: Parse> FromStr for Many<T> {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        text.split(',').map(|part| T::parse(part.trim())).collect::<Result<_, _>>().map(Self)
    }
}

impl<'de, T: Parse> Deserialize<'de> for Many<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(ManyVisitor(PhantomData))
    }
}

struct ManyVisitor<T>(PhantomData<T>);

impl<'de, T: Parse> de::Visitor<'de> for ManyVisitor<T> {
    type Value = Many<T>;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("text in quotes, or a list of such in brackets")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Many<T>, E> {
        text.parse().map_err(E::custom)
    }

    fn visit_i64<E: de::Error>(self, number: i64) -> Result<Many<T>, E> {
        Text::deserialize(number.into_deserializer()).map(|Text(one)| Many(vec![one]))
    }

    fn visit_seq<A: de::SeqAccess<'de>>(self, mut list: A) -> Result<Many<T>, A::Error> {
        std::iter::from_fn(|| list.next_element().transpose().map(|one| one.map(|Text(one)| one)))
            .collect::<Result<_, _>>()
            .map(Many)
    }
}

/// The value that goes with a name, in any case.
fn one_of<T: Copy>(text: &str, choices: &[(&str, T)]) -> Result<T, String> {
    choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(text)).map(|(_, value)| *value).ok_or_else(|| {
        let names: Vec<_> = choices.iter().map(|(name, _)| *name).collect();
        format!("{text:?} is not one of {}", names.join(", "))
    })
}

/// Bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Size(pub usize);

impl Parse for Size {
    fn parse(text: &str) -> Result<Self, String> {
        nmdb_config_file::parse_size(text).map(|bytes| Self(bytes as usize))
    }
}

/// A bucket's part of the memory.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Share {
    Bytes(usize),
    Percent(f64),
}

impl Parse for Share {
    fn parse(text: &str) -> Result<Self, String> {
        let Some(number) = text.strip_suffix('%') else {
            return Size::parse(text).map(|Size(bytes)| Self::Bytes(bytes));
        };
        let percent = number.trim().parse().ok().filter(|percent| (0.0..=100.0).contains(percent));
        percent.map(Self::Percent).ok_or_else(|| format!("{text:?} is not a share from 0% to 100%"))
    }
}

impl Parse for std::time::Duration {
    fn parse(text: &str) -> Result<Self, String> {
        humantime::parse_duration(text).map_err(|_| format!("{text:?} is not a time like 500ms, 30s or 2h"))
    }
}

impl Parse for String {
    fn parse(text: &str) -> Result<Self, String> {
        Ok(text.to_owned())
    }
}

impl Parse for Level {
    fn parse(text: &str) -> Result<Self, String> {
        one_of(text, &[("cache", Self::Cache), ("async", Self::Async), ("sync", Self::Sync)])
    }
}

impl Parse for nmdb_commands::Classes {
    fn parse(text: &str) -> Result<Self, String> {
        text.parse()
            .map_err(|_| format!("{text:?} is not made of Redis's letters for events, which are Ag$lshzxeKEtmdn"))
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum WhenFull {
    Refuse,
    Evict,
}

impl Parse for WhenFull {
    fn parse(text: &str) -> Result<Self, String> {
        one_of(text, &[("refuse", Self::Refuse), ("evict", Self::Evict)])
    }
}

impl Parse for nmdb_mirror::sites::Mode {
    fn parse(text: &str) -> Result<Self, String> {
        one_of(text, &[("standby", Self::Standby), ("active", Self::Active)])
    }
}

impl Parse for Policy {
    fn parse(text: &str) -> Result<Self, String> {
        one_of(text, &[("lru", Self::Lru), ("frequency", Self::Frequency), ("none", Self::None)])
    }
}

impl Parse for log::LevelFilter {
    fn parse(text: &str) -> Result<Self, String> {
        one_of(text, &[("error", Self::Error), ("warning", Self::Warn), ("info", Self::Info), ("debug", Self::Debug)])
    }
}

impl Parse for nmdb_transport::Carrier {
    fn parse(text: &str) -> Result<Self, String> {
        one_of(text, &[Self::Tcp, Self::Udp, Self::Sctp, Self::Tipc].map(|carrier| (carrier.name(), carrier)))
    }
}

/// `None` is the null store, which keeps nothing.
#[derive(Clone, Copy)]
pub struct Backend(pub Option<&'static StoreKind>);

impl Parse for Backend {
    fn parse(text: &str) -> Result<Self, String> {
        let engines = store::STORES.iter().map(|kind| (kind.name, Self(Some(kind))));
        one_of(text, &engines.chain([("null", Self(None))]).collect::<Vec<_>>()).map_err(|error| match text {
            "tdb" | "tc" | "qdbm" | "bdb" | "leveldb" => format!("{error}; load its file with `nmdb-cli import`"),
            _ => error,
        })
    }
}

impl Parse for IpAddr {
    fn parse(text: &str) -> Result<Self, String> {
        text.parse().map_err(|_| format!("{text:?} is not a numeric address like 127.0.0.1"))
    }
}

impl Parse for SocketAddr {
    fn parse(text: &str) -> Result<Self, String> {
        let found: Vec<_> =
            text.to_socket_addrs().map_err(|error| format!("{text:?} is not ADDRESS:PORT ({error})"))?.collect();
        found.into_iter().min_by_key(Self::is_ipv6).ok_or_else(|| format!("{text:?} has no address"))
    }
}

impl Parse for Endpoint {
    fn parse(text: &str) -> Result<Self, String> {
        text.parse::<Self>().map_err(|error| error.to_string())
    }
}

impl Parse for ipnet::IpNet {
    fn parse(text: &str) -> Result<Self, String> {
        let network = text.parse().or_else(|_| text.parse::<IpAddr>().map(Self::from));
        network.map_err(|_| format!("{text:?} is not an address or a network like 10.0.0.0/8"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_size_reads_the_same_however_it_is_spelled() {
        for text in ["512M", "512m", "512mb", "512MB", "512 MiB", "512Mi", "0.5G", "524288k", "536870912", "536870912B"]
        {
            assert_eq!(Size::parse(text), Ok(Size(512 << 20)), "{text}");
        }
        for text in ["", "M", "-1M", "512X", "1,5G", "1.024", "1e9", "nan", "512MM", "9999999T"] {
            assert!(Size::parse(text).is_err(), "{text}");
        }
    }
}
