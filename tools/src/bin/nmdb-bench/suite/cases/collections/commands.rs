//! The commands that are measured in memory, on elements of 16 bytes.

use crate::suite::client::Request;

#[derive(Clone, Copy)]
pub struct Shape {
    pub collections: u64,
    /// In each collection.
    pub elements: u64,
}

impl Shape {
    pub fn total(self) -> u64 {
        self.collections * self.elements
    }
}

pub struct Command {
    pub name: &'static str,
    pub writes: bool,
    /// From the numbers of a collection and of an element.
    request: fn(u64, u64) -> Request,
}

impl Command {
    /// One for each element, in an order that is random, but the same for each server.
    pub fn requests(&self, shape: Shape) -> impl Iterator<Item = Request> {
        let mut elements: Vec<_> = (0..shape.total()).collect();
        fastrand::Rng::with_seed(self.name.bytes().map(u64::from).sum()).shuffle(&mut elements);
        elements.into_iter().map(move |element| (self.request)(element % shape.collections, element))
    }
}

pub const LPUSH: Command = Command {
    name: "LPUSH",
    writes: true,
    request: |key, element| Request::new(format!("LPUSH list:{key} value:{element:010}")),
};
pub const RPOP: Command =
    Command { name: "RPOP", writes: true, request: |key, _| Request::new(format!("RPOP list:{key}")) };
pub const SADD: Command = Command {
    name: "SADD",
    writes: true,
    request: |key, element| Request::new(format!("SADD set:{key} member:{element:09}")).expecting("1"),
};
pub const HSET: Command = Command {
    name: "HSET",
    writes: true,
    request: |key, element| {
        Request::new(format!("HSET hash:{key} field:{element:010} value:{element:010}")).expecting("1")
    },
};
pub const HGET: Command = Command {
    name: "HGET",
    writes: false,
    request: |key, element| {
        Request::new(format!("HGET hash:{key} field:{element:010}")).expecting(format!("value:{element:010}"))
    },
};
pub const ZADD: Command = Command {
    name: "ZADD",
    writes: true,
    request: |key, element| {
        let score = fastrand::Rng::with_seed(element).u32(..1_000_000_000);
        Request::new(format!("ZADD sorted:{key} {score} member:{element:09}")).expecting("1")
    },
};
pub const ZRANK: Command = Command {
    name: "ZRANK",
    writes: false,
    request: |key, element| Request::new(format!("ZRANK sorted:{key} member:{element:09}")),
};
pub const XADD: Command = Command {
    name: "XADD",
    writes: true,
    request: |key, element| Request::new(format!("XADD stream:{key} * field value:{element:010}")),
};
