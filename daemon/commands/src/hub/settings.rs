//! What `CONFIG SET` can change for a bucket, until the server stops.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;

use super::events::Classes;

/// Under a lower threshold for the slow log, quick commands are timed too.
const QUICK_MICROS_MAX: i64 = 1000;

pub struct Settings {
    pub events: Cell<Classes>,
    /// A negative one turns the slow log off.
    pub slow_micros: Cell<i64>,
    pub slow_length_max: Cell<i64>,
    /// With 0 for off.
    pub spike_ms: Cell<i64>,
    pub tracked_keys_max: Cell<i64>,
    pub denials_max: Cell<i64>,
    /// The values given to knobs that change nothing.
    pub inert: RefCell<BTreeMap<&'static str, String>>,
    pub sentinel_name: RefCell<String>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            events: Cell::default(),
            slow_micros: 10_000.into(),
            slow_length_max: 128.into(),
            spike_ms: 0.into(),
            tracked_keys_max: 1_000_000.into(),
            denials_max: 128.into(),
            inert: RefCell::default(),
            sentinel_name: RefCell::default(),
        }
    }
}

impl Settings {
    pub fn times_all(&self) -> bool {
        (0..QUICK_MICROS_MAX).contains(&self.slow_micros.get())
    }
}
