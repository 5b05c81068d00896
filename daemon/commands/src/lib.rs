//! What each request of each protocol means. A command is a plain function of a `View`, and knows no wire format.
//!
//! A command may run several times before it counts. So it changes nothing but through its view, and asks for what
//! only a service knows with one of the [`queries`].

mod basic;
mod classic;
mod client;
mod dispatch;
mod figures;
mod hub;
pub mod listing;
mod memcached;
pub mod migration;
mod notices;
mod password;
pub mod queries;
mod redis;
pub mod search;
mod show;
mod sink;
mod subject;

pub use basic::{expires_ms, item};
pub use classic::count_request;
pub use client::{Client, Tenant};
pub use dispatch::run;
pub use hub::events::Classes;
pub use hub::inbox::{Closing, Inbox, Inboxes};
pub use hub::{Audience, Card, Hub, Message, RemoteWait};
pub use memcached::FLUSH_NOTE_PREFIX;
pub use password::Password;
pub use redis::{acl::review_users, is_multi_get, key_positions, overview, sync::SYNC_PROTOCOL};
pub use sink::Sink;
pub use subject::{may_span, only_slot, with_subject};
