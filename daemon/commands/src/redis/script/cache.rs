//! A bucket's scripts. A command's changes to them are an effect, which the rest of its transaction sees.

use std::any::Any;
use std::cell::{OnceCell, RefCell};
use std::collections::{HashMap, VecDeque};
use std::rc::Rc;

use mlua::RegistryKey;
use nmdb_view::{Effect, View};

use super::Digest;
use super::flags::Flags;
use super::interpreter::Interpreter;
use super::libraries::Libraries;
use crate::client::Tenant;
use crate::redis::context::{Outcome, complaint};

/// The most source in a bucket's cache, and so in one script.
pub const CACHE_BYTES_MAX: usize = 4 << 20;
/// What a script counts as, beside its source.
pub const OVERHEAD_BYTES: usize = 512;

#[derive(Clone)]
pub struct Script {
    pub function: Rc<RegistryKey>,
    pub source: Rc<[u8]>,
    /// `None` without a first line that could give any.
    pub flags: Option<Flags>,
}

#[derive(Default)]
struct ScriptCache {
    scripts: HashMap<Digest, Script>,
    /// Oldest first.
    order: VecDeque<Digest>,
    bytes: usize,
}

impl ScriptCache {
    /// The newest script stays even if it alone exceeds `bytes_max`.
    fn insert(&mut self, digest: Digest, script: Script, bytes_max: usize) {
        if self.scripts.contains_key(&digest) {
            return;
        }
        self.bytes += script.source.len() + OVERHEAD_BYTES;
        while self.bytes > bytes_max
            && let Some(oldest) = self.order.pop_front().and_then(|oldest| self.scripts.remove(&oldest))
        {
            self.bytes -= oldest.source.len() + OVERHEAD_BYTES;
        }
        self.scripts.insert(digest, script);
        self.order.push_back(digest);
    }
}

#[derive(Default)]
pub struct Scripts {
    cache: RefCell<ScriptCache>,
    pub(super) libraries: RefCell<Libraries>,
    interpreter: OnceCell<mlua::Result<Interpreter>>,
}

struct Changes {
    scripts: Rc<Scripts>,
    flushes: bool,
    added: ScriptCache,
    bytes_max: usize,
}

impl Effect for Changes {
    fn apply(mut self: Box<Self>, _: &mut dyn Any) {
        let cache = &mut *self.scripts.cache.borrow_mut();
        if self.flushes {
            *cache = ScriptCache::default();
        }
        for (digest, script) in self.added.order.iter().filter_map(|digest| self.added.scripts.remove_entry(digest)) {
            cache.insert(digest, script, self.bytes_max);
        }
    }
}

impl Scripts {
    pub fn of(tenant: &Tenant) -> Rc<Self> {
        let scripts = tenant.scripts.get_or_init(|| Rc::new(Self::default()));
        Rc::clone(scripts).downcast().expect("nothing else is kept there")
    }

    pub fn interpreter(&self) -> Outcome<&Interpreter> {
        self.interpreter.get_or_init(Interpreter::new).as_ref().map_err(complaint)
    }

    pub fn find(&self, view: &View, digest: &Digest) -> Option<Script> {
        let changes = view.effect::<Changes>();
        let added = changes.and_then(|changes| changes.added.scripts.get(digest)).cloned();
        let is_flushed = changes.is_some_and(|changes| changes.flushes);
        added.or_else(|| self.cache.borrow().scripts.get(digest).filter(|_| !is_flushed).cloned())
    }

    pub fn add(self: &Rc<Self>, view: &mut View, digest: Digest, script: Script) {
        let changes = self.changes(view);
        changes.added.insert(digest, script, changes.bytes_max);
    }

    pub fn flush(self: &Rc<Self>, view: &mut View) {
        let changes = self.changes(view);
        (changes.flushes, changes.added) = (true, ScriptCache::default());
    }

    fn changes<'a>(self: &Rc<Self>, view: &'a mut View) -> &'a mut Changes {
        // A bucket's equal part of what all may keep. Beyond it the oldest scripts are forgotten, and clients load
        // them again on `NOSCRIPT`.
        let bytes_max = (view.budget().buffers / 4 / view.bucket_count()).min(CACHE_BYTES_MAX);
        view.effect_mut(|| Changes {
            scripts: Rc::clone(self),
            flushes: false,
            added: ScriptCache::default(),
            bytes_max,
        })
    }
}
