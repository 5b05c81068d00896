//! The values that results are made of, in forms that can be ordered and sent as JSON.

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

/// As JSON it is a string with one character for each byte.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Bytes(pub Vec<u8>);

impl<T: AsRef<[u8]> + ?Sized> From<&T> for Bytes {
    fn from(bytes: &T) -> Self {
        Self(bytes.as_ref().into())
    }
}

impl Serialize for Bytes {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&self.0.iter().copied().map(char::from).collect::<String>())
    }
}

impl<'de> Deserialize<'de> for Bytes {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let bytes: Result<_, _> = String::deserialize(deserializer)?.chars().map(u8::try_from).collect();
        bytes.map(Self).map_err(|_| de::Error::custom("a character stands for no byte"))
    }
}

/// A float whose bits are arranged to sort as it does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Number(u64);

impl Number {
    pub fn new(number: f64) -> Self {
        // The sum makes one number of the two zeros.
        let bits = (number + 0.0).to_bits();
        Self(if bits >> 63 == 0 { bits | 1 << 63 } else { !bits })
    }

    pub fn get(self) -> f64 {
        f64::from_bits(if self.0 >> 63 == 1 { self.0 & !(1 << 63) } else { !self.0 })
    }

    pub fn to_bytes(self) -> [u8; 8] {
        self.0.to_be_bytes()
    }
}

/// Anything that Rust reads as a float, but for NaN.
pub fn parse_number(text: &[u8]) -> Option<f64> {
    str::from_utf8(text).ok()?.parse().ok().filter(|number: &f64| !number.is_nan())
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Value {
    Number(Number),
    Text(Bytes),
    Null,
}

impl Value {
    pub(crate) fn number(number: f64) -> Self {
        Self::Number(Number::new(number))
    }

    pub fn to_text(&self) -> Option<Bytes> {
        match self {
            Self::Number(number) => Some(Bytes(number.get().to_string().into())),
            Self::Text(text) => Some(text.clone()),
            Self::Null => None,
        }
    }

    pub(crate) fn held_bytes(&self) -> usize {
        size_of::<Self>() + if let Self::Text(text) = self { text.0.len() } else { 0 }
    }

    /// Appends bytes that sort as the value does: text without regard to ASCII case, and null last either way.
    pub(crate) fn put_order(&self, is_descending: bool, out: &mut Vec<u8>) {
        out.push(u8::from(*self == Self::Null));
        let start = out.len();
        match self {
            Self::Number(number) => out.extend(number.to_bytes()),
            Self::Text(text) => {
                for &byte in &text.0 {
                    out.push(byte.to_ascii_lowercase());
                    out.extend((byte == 0).then_some(1));
                }
                out.extend([0, 0]);
            }
            Self::Null => {}
        }
        if is_descending {
            out[start..].iter_mut().for_each(|byte| *byte = !*byte);
        }
    }
}
