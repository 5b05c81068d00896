//! Asking owners for the hot keys, and returning them on demand.

use std::time::Duration;

use foldhash::HashMap;
use nmdb_base::since_boot;
use nmdb_transport::reactor::Reactor;
use serde_bytes::Bytes;

use super::{HotKeys, Message, UNSENT_BYTES_MAX};
use crate::cluster::channels::{COPY_PROTOCOL, Channels};
use crate::cluster::state::ClusterState;
use crate::peers::PeerStream;

/// A lease is renewed twice before it would end. It is just short of two ticks.
const ASKING_PERIOD: Duration = Duration::from_millis(90);
/// A node that has hung up, as one of an older release does, is left alone for this long.
const REST: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Borrower {
    /// By the owner's address.
    channels: HashMap<String, PeerStream>,
    resting_until: HashMap<String, Duration>,
    ask_at: Duration,
}

impl Borrower {
    pub fn serve(&mut self, state: &mut ClusterState, reactor: &mut Reactor, channels: &mut Channels, is_tick: bool) {
        self.channels.retain(|address, channel| {
            let works = hear(&mut state.hot_keys, reactor, channel).is_ok() && channels.is_open(channel);
            if !works {
                reactor.abort(channel.id);
                self.resting_until.insert(address.clone(), since_boot() + REST);
            }
            works
        });
        if is_tick {
            self.ask(state, reactor, channels);
        }
    }

    fn ask(&mut self, state: &mut ClusterState, reactor: &mut Reactor, channels: &mut Channels) {
        let now = since_boot();
        state.hot_keys.age(now);
        if now < self.ask_at {
            return;
        }
        self.ask_at = now + ASKING_PERIOD;
        self.resting_until.retain(|_, until| now < *until);
        for (name, slot) in state.hot_keys.all() {
            let Some(address) = state.owner(slot).map(|owner| &owner.primary.address) else { continue };
            if !self.channels.contains_key(address) && !self.resting_until.contains_key(address) {
                let channel = channels.connect(reactor, address, COPY_PROTOCOL);
                self.channels.extend(channel.map(|channel| (address.clone(), channel)));
            }
            let channel = self.channels.get(address).filter(|channel| channel.is_greeted());
            if let Some(channel) = channel.filter(|channel| channel.unsent(reactor) < UNSENT_BYTES_MAX) {
                Message::Borrow(Bytes::new(name), now).send(reactor, channel.id);
            }
        }
    }
}

fn hear(hot_keys: &mut HotKeys, reactor: &mut Reactor, channel: &mut PeerStream) -> Result<(), String> {
    while let Some(frame) = channel.receive(reactor)? {
        match Message::of(&frame)? {
            Message::Lent(name, asked_at, value) => hot_keys.set_copy(name, Some((asked_at, value))),
            Message::Recall(name, number) => {
                hot_keys.set_copy(name, None);
                Message::Returned(name, number).send(reactor, channel.id);
            }
            Message::Borrow(..) | Message::Returned(..) => return Err("it speaks as a borrower".into()),
        }
    }
    Ok(())
}
