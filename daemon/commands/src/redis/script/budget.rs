//! The limits of a script's run, and the one way in which it is stopped from outside.

use std::cell::{Cell, RefCell};
use std::time::{Duration, Instant};

use mlua::prelude::*;
use nmdb_transport::RefusalKind;

use nmdb_view::Halt;

/// The loop serves nobody else while a script runs. After this long the script is undone.
const TIME_MAX: Duration = Duration::from_secs(1);
/// For a bucket's interpreter with its compiled scripts. An allocation beyond it is a Lua error.
pub const MEMORY_BYTES_MAX: usize = 64 << 20;
/// For one script or library.
pub const SOURCE_BYTES_MAX: usize = 4 << 20;
/// For tables inside tables: in a reply, and in JSON or MessagePack.
pub const NESTING_MAX: usize = 100;
pub const DEPTH_MAX: usize = 1000;
/// Lua's own limit on the values that one call can return.
pub const RESULTS_MAX: usize = 8000;

/// Once `halt` is set, `check` fails until the run is over. `pcall` checks, so nothing can catch a halt.
pub struct Budget {
    started: Cell<Instant>,
    halt: RefCell<Option<Halt>>,
    pub random: RefCell<fastrand::Rng>,
}

impl Budget {
    pub fn new() -> Self {
        Self { started: Instant::now().into(), halt: None.into(), random: fastrand::Rng::new().into() }
    }

    pub fn start(&self, seed: u64) {
        self.started.set(Instant::now());
        self.random.borrow_mut().seed(seed);
    }

    /// Ends a run, and returns what stopped it.
    pub fn finish(&self) -> Option<Halt> {
        self.halt.take()
    }

    pub fn stop(&self, halt: Halt) -> LuaError {
        self.halt.borrow_mut().get_or_insert(halt);
        LuaError::runtime("stopped")
    }

    pub fn refuse(&self, message: String) -> LuaError {
        self.stop(Halt::refuse(RefusalKind::Malformed, message))
    }

    pub fn check(&self) -> LuaResult<()> {
        if self.halt.borrow().is_none() && self.started.get().elapsed() < TIME_MAX {
            return Ok(());
        }
        Err(self.refuse(format!("the script ran for more than {TIME_MAX:?} and was undone")))
    }
}

/// Fails if a string that is built outside the interpreter would not fit into it.
pub fn check_length(bytes: usize) -> LuaResult<()> {
    if bytes <= MEMORY_BYTES_MAX { Ok(()) } else { Err(LuaError::runtime("not enough memory")) }
}
