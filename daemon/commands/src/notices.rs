//! Publishing, as an effect of a command of any protocol.

use std::any::Any;

use nmdb_view::{Effect, View, Written};

use crate::client::Client;
use crate::hub::events::Class;
use crate::hub::{Hub, Message};

#[derive(Default)]
struct Published {
    messages: Vec<Message>,
    bytes: usize,
}

impl Effect for Published {
    fn apply(self: Box<Self>, client: &mut dyn Any) {
        let hub = &Client::of_effect(client).tenant.hub;
        self.messages.into_iter().for_each(|message| hub.publish(message));
    }

    fn outlasts_forwarding(&self) -> bool {
        false
    }
}

/// Returns the size of all that the run is to publish.
pub fn publish(view: &mut View<'_>, message: Message) -> usize {
    let published = view.effect_mut(Published::default);
    published.bytes += size_of::<Message>() + message.channel.len() + message.payload.len();
    published.messages.push(message);
    published.bytes
}

/// Sends a keyspace notification, if its class is wanted.
pub fn notify(view: &mut View<'_>, hub: &Hub, event: (Class, &str), (database, key): (u8, &[u8])) {
    hub.settings.events.get().messages(event, database, key).for_each(|message| _ = publish(view, message));
}

/// The notifications for a command of another protocol than Redis's, once it has run.
pub fn of_writes(view: &mut View<'_>, hub: &Hub) {
    if !hub.settings.events.get().is_on() {
        return;
    }
    for (key, written) in view.written_keys() {
        let event = match written {
            Written::Value => (Class::String, "set"),
            Written::Expiry => (Class::Generic, "expire"),
            Written::Deletion => (Class::Generic, "del"),
        };
        notify(view, hub, event, (view.database(), &key));
    }
}
