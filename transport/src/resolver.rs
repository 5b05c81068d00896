//! Reads endpoints for an event loop, which must not wait for a name server.

use std::collections::HashMap;
use std::thread::{Builder, JoinHandle};

use crate::{Endpoint, EndpointError};

/// Names that are remembered, and so lookups that can be under way. Beyond it the others are forgotten, or a new one waits.
const NAMES_MAX: usize = 64;

type Lookup = fn(&str) -> Result<Endpoint, EndpointError>;

pub struct Resolver {
    names: HashMap<String, Name>,
    lookup: Lookup,
}

#[derive(Default)]
struct Name {
    known: Option<Endpoint>,
    lookup: Option<JoinHandle<Result<Endpoint, EndpointError>>>,
}

impl Default for Resolver {
    fn default() -> Self {
        Self { names: HashMap::new(), lookup: str::parse }
    }
}

impl Resolver {
    /// The endpoint as the latest lookup found it, or `None` until the first has ended. Each call has a name looked up
    /// afresh for a later one, so a caller that retries follows a host to its new address.
    pub fn resolve(&mut self, text: &str) -> Option<Result<Endpoint, EndpointError>> {
        if let Some(endpoint) = Endpoint::parse_numeric(text) {
            return Some(endpoint);
        }
        if self.names.len() >= NAMES_MAX && !self.names.contains_key(text) {
            self.names.retain(|_, name| name.lookup.as_ref().is_some_and(|lookup| !lookup.is_finished()));
            if self.names.len() >= NAMES_MAX {
                return None;
            }
        }
        let name = self.names.entry(text.into()).or_default();
        match name.lookup.take_if(|lookup| lookup.is_finished()).and_then(|lookup| lookup.join().ok()) {
            Some(Ok(endpoint)) => name.known = Some(endpoint),
            Some(Err(error)) if name.known.is_none() => return Some(Err(error)),
            // An address outlasts a name server that is down.
            _ => {}
        }
        if name.lookup.is_none() {
            let (lookup, owned) = (self.lookup, text.to_owned());
            match Builder::new().name("resolver".into()).spawn(move || lookup(&owned)) {
                Ok(thread) => name.lookup = Some(thread),
                Err(cause) if name.known.is_none() => {
                    return Some(Err(EndpointError::Address { text: text.into(), cause }));
                }
                Err(_) => {}
            }
        }
        name.known.clone().map(Ok)
    }

    /// Drops what earlier lookups have found, for a caller that asks once and must not get an old address.
    pub fn forget(&mut self, text: &str) {
        if let Some(name) = self.names.get_mut(text) {
            name.known = None;
            name.lookup.take_if(|lookup| lookup.is_finished());
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Mutex;
    use std::time::{Duration, Instant};

    use super::*;

    /// What the name server answers. It hangs while the test holds the lock.
    static ANSWER: Mutex<&str> = Mutex::new("127.0.0.1:1");

    fn await_answer(resolver: &mut Resolver, name: &str, expected: Option<&str>) {
        let (start, expected) = (Instant::now(), expected.map(|text| text.parse().unwrap()));
        while resolver.resolve(name).is_none_or(|found| found.ok() != expected) {
            assert!(start.elapsed() < Duration::from_secs(30), "{name} did not become {expected:?}");
            std::thread::sleep(Duration::from_millis(1));
        }
    }

    #[test]
    fn a_name_server_that_hangs_holds_nobody_up() {
        let mut resolver = Resolver { lookup: |_| ANSWER.lock().unwrap().parse(), ..Resolver::default() };
        let hanging = ANSWER.lock().unwrap();
        assert!(resolver.resolve("tls://db1:1").is_none());
        for numeric in ["127.0.0.1:5", "tls://[::1]:5", "rdma://127.0.0.1", "unix:///a"] {
            assert_eq!(resolver.resolve(numeric).unwrap().unwrap(), numeric.parse().unwrap());
        }
        (0..2 * NAMES_MAX).for_each(|index| assert!(resolver.resolve(&format!("host{index}:1")).is_none()));
        assert_eq!(resolver.names.len(), NAMES_MAX);
        drop(hanging);
        await_answer(&mut resolver, "tls://db1:1", Some("127.0.0.1:1"));

        let mut hanging = ANSWER.lock().unwrap();
        assert!(resolver.resolve("tls://db1:1").is_some_and(|known| known.is_ok()));
        *hanging = "127.0.0.2:1";
        drop(hanging);
        await_answer(&mut resolver, "tls://db1:1", Some("127.0.0.2:1"));
        let mut hanging = ANSWER.lock().unwrap();
        resolver.forget("tls://db1:1");
        assert!(resolver.resolve("tls://db1:1").is_none());
        *hanging = "unix://";
        drop(hanging);
        await_answer(&mut resolver, "nowhere:1", None);
    }
}
