//! Messages on their way to the mirrors. Each is a cache-only entry of the log, in a keyspace that no bucket has, so it
//! comes after the writes before it and is kept nowhere.

use std::cell::RefCell;
use std::rc::Rc;

use nmdb_backend::{Change, KeyspaceId, Record};
use nmdb_commands::{Hub, Message};
use nmdb_core::{Core, KeyChange, Observer};
use nmdb_transport::Level;

const MESSAGES: KeyspaceId = KeyspaceId(u32::MAX);

pub fn send(core: &mut Core, bucket: usize, message: &Message) {
    let (name, bytes) = (core.bucket(bucket).name().to_owned(), message.encode());
    let change = Change::Cached { keyspace: MESSAGES, key: name.as_bytes(), record: Some(Record::new(&bytes)) };
    if core.admission().role_admits_writes() {
        core.write(&[change], Level::Cache);
    }
}

/// Each bucket's name and hub.
pub struct Arrivals(Vec<(String, Rc<Hub>)>);

impl Arrivals {
    pub fn start(core: &mut Core, hubs: impl Iterator<Item = Rc<Hub>>) -> Rc<RefCell<Self>> {
        let names = core.buckets().iter().map(|bucket| bucket.name().to_owned());
        let arrivals = Rc::new(RefCell::new(Self(names.zip(hubs).collect())));
        core.observe(&arrivals);
        arrivals
    }
}

impl Observer for Arrivals {
    fn key_changed(&mut self, change: &KeyChange<'_>) {
        if change.key.keyspace == MESSAGES
            && let Some((_, hub)) = self.0.iter().find(|(name, _)| name.as_bytes() == change.key.bytes)
            && let Some(message) = change.record.and_then(|record| Message::decode(record.value))
        {
            hub.deliver(&message);
        }
    }
}
