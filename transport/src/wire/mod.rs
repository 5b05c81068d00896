//! Wire formats. Each turns bytes into a [`Call`] and a [`Reply`] into bytes, and does no I/O.

pub mod memcached;
pub mod nmdb;
pub(crate) mod reply;
pub(crate) mod request;
pub mod resp;
mod text;

use crate::{Call, Item, Refusal, Reply};

/// The longest key in any protocol.
pub const KEY_BYTES_MAX: usize = 65536;

/// What a decoder may ask the connection to buffer. A declared length meets these first.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub value_bytes: usize,
    /// One whole request. Before login this is a few kilobytes.
    pub request_bytes: usize,
}

/// Enough of a request to address an error to it after its bytes are gone.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tag(pub u64);

#[derive(Debug, PartialEq)]
pub enum Decoded<'a, Echo> {
    /// `used` bytes have all been received, except that a memcached store does not wait for a value over the limit.
    Complete { call: Call<'a>, echo: Echo, used: usize },
    /// Nothing can be decoded until the input is `needed` bytes long.
    Incomplete { needed: usize },
    /// Answer with `refusal` and drop `used` bytes, which may include some not yet received.
    Invalid { tag: Tag, refusal: Refusal, used: usize },
    /// The stream can't be followed any further: answer, if there is an answer, and close.
    Fatal(Option<(Tag, Refusal)>),
}

/// What another server must know of a connection, to answer one of its requests in its place.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dialect {
    NmdbStream { greeted: bool },
    NmdbDatagram { reply_bytes_max: u32 },
    Memcached,
    Redis { resp3: bool },
}

/// One connection's side of a protocol.
pub trait Wire {
    /// What the reply repeats of its request, or needs to know of it.
    type Echo<'a>;

    /// Decodes the request at the start of `input`. A parked request is decoded again, and must
    /// come out the same.
    fn decode<'a>(&mut self, input: &'a [u8], limits: &Limits) -> Decoded<'a, Self::Echo<'a>>;

    /// A quick `decode` for the usual forms of `Get` and `Set`: the call, echo and length that it would find.
    /// `None` leaves the request to it.
    fn decode_plain<'a>(&mut self, input: &'a [u8], limits: &Limits) -> Option<(Call<'a>, Self::Echo<'a>, usize)>;

    /// Appends a reply, or one part of it.
    fn encode(&mut self, echo: &Self::Echo<'_>, reply: Reply<'_>, out: &mut Vec<u8>);

    /// Answers a `Get` without a copy of the value: appends what comes before it, and returns what comes after.
    /// `None`, with nothing appended, leaves the reply to `encode`.
    fn encode_around(&self, echo: &Self::Echo<'_>, item: &Item<'_>, out: &mut Vec<u8>) -> Option<&'static [u8]>;

    fn tag(echo: &Self::Echo<'_>) -> Tag;

    /// Appends an error in place of a whole reply.
    fn refuse(&self, tag: Tag, refusal: &Refusal, out: &mut Vec<u8>);

    /// `None` if the request asks for a redirect, and is not to be forwarded.
    fn dialect(&self, echo: &Self::Echo<'_>) -> Option<Dialect>;

    /// A quick guess for prefetching: names the keys of the request at the start of `input` and
    /// returns its length, or `None` if the request is incomplete or unusual.
    fn peek<'a>(&self, input: &'a [u8], key: impl FnMut(&'a [u8])) -> Option<usize>;
}
