//! A bucket's libraries. The catalog has their source, and each server compiles that when it is first needed. A
//! command's changes are an effect too, which the rest of its transaction sees.

use std::any::Any;
use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::rc::Rc;

use nmdb_backend::Definition;
use nmdb_view::{Effect, View};

use super::cache::Scripts;
use super::library::{FUNCTIONS_MAX, Library};
use crate::redis::context::{Context, Failure, Outcome, complaint};

#[derive(Default)]
pub struct Libraries {
    by_name: BTreeMap<String, Rc<Library>>,
    /// By the names of their functions, in lower case.
    by_function: HashMap<String, Rc<Library>>,
    has_shared_function: bool,
    /// That of the catalog which they agree with.
    revision: u64,
}

impl Libraries {
    fn insert(&mut self, library: &Rc<Library>) {
        for name in library.functions.borrow().keys() {
            self.has_shared_function |= self.by_function.insert(name.clone(), Rc::clone(library)).is_some();
        }
        self.by_name.insert(library.name.clone(), Rc::clone(library));
    }

    fn remove(&mut self, name: &str) {
        let Some(library) = self.by_name.remove(name) else { return };
        library.functions.borrow().keys().for_each(|function| _ = self.by_function.remove(function));
    }
}

struct Changes {
    scripts: Rc<Scripts>,
    /// Those that were deleted or replaced.
    hidden: BTreeSet<String>,
    added: Libraries,
    /// The catalog's revision before and after.
    revisions: (u64, u64),
}

impl Effect for Changes {
    /// Spares the next command a look at all libraries.
    fn apply(self: Box<Self>, _: &mut dyn Any) {
        let libraries = &mut *self.scripts.libraries.borrow_mut();
        // A restore can leave a function in two libraries, and only a look at all of them would find the other.
        if libraries.revision == self.revisions.0 && !libraries.has_shared_function {
            self.hidden.iter().for_each(|name| libraries.remove(name));
            self.added.by_name.values().for_each(|library| libraries.insert(library));
            libraries.revision = self.revisions.1;
        }
    }
}

/// The libraries as the running command has left them.
pub struct Current(Rc<Scripts>);

impl Current {
    /// Compiles what a restart, a mirror's log or a restore has brought.
    pub fn of(cx: &mut Context) -> Outcome<Self> {
        cx.view.rely_on_definitions();
        let (scripts, revision) = (&cx.connection.scripts, cx.view.revision(Definition::Library));
        let libraries = &mut *scripts.libraries.borrow_mut();
        if libraries.revision != revision {
            let (stored, mut fresh) = (cx.view.definitions(Definition::Library), Libraries::default());
            for (name, source) in stored {
                if libraries.by_name.get(&name).is_none_or(|library| library.source != source) {
                    libraries.by_name.insert(name.clone(), load_stored(scripts, &name, &source)?);
                }
                fresh.insert(&libraries.by_name[&name]);
            }
            *libraries = Libraries { revision, ..fresh };
        }
        Ok(Self(Rc::clone(scripts)))
    }

    fn find(&self, view: &View, find: impl Fn(&Libraries) -> Option<&Rc<Library>>) -> Option<Rc<Library>> {
        let (changes, libraries) = (view.effect::<Changes>(), self.0.libraries.borrow());
        let is_visible = |library: &&Rc<Library>| changes.is_none_or(|it| !it.hidden.contains(&library.name));
        changes.and_then(|changes| find(&changes.added)).or_else(|| find(&libraries).filter(is_visible)).cloned()
    }

    pub fn named(&self, view: &View, name: &str) -> Option<Rc<Library>> {
        self.find(view, |libraries| libraries.by_name.get(name))
    }

    /// `function` is in lower case.
    pub fn owner_of(&self, view: &View, function: &str) -> Option<Rc<Library>> {
        self.find(view, |libraries| libraries.by_function.get(function))
    }

    /// In the order of their names.
    pub fn all(&self, view: &View) -> Vec<Rc<Library>> {
        names(view).iter().filter_map(|name| self.named(view, name)).collect()
    }

    /// Adds libraries in place of those with their names, or else of all. A failure changes nothing.
    pub fn add(&self, view: &mut View, added: &[Rc<Library>], replaces_all: bool) -> Outcome {
        let (replaced, mut seen) = (added.iter().map(|it| &it.name).collect::<HashSet<_>>(), HashSet::new());
        for library in added {
            for (key, function) in library.functions.borrow().iter() {
                let stays = |owner: Rc<Library>| !replaces_all && !replaced.contains(&owner.name);
                if !seen.insert(key.clone()) || self.owner_of(view, key).is_some_and(stays) {
                    return Err(complaint(format_args!("Function {} already exists", function.name)));
                }
            }
        }
        let staged = view.effect::<Changes>().map_or(0, |changes| changes.added.by_function.len());
        let replaced = replaced.iter().filter_map(|name| self.named(view, name));
        let kept = (self.0.libraries.borrow().by_function.len() + staged)
            .saturating_sub(replaced.map(|library| library.functions.borrow().len()).sum());
        if seen.len() + if replaces_all { 0 } else { kept } > FUNCTIONS_MAX {
            return Err(complaint(format_args!("a bucket can have at most {FUNCTIONS_MAX} functions")));
        }
        if replaces_all {
            delete_all(view, &self.0)?;
        }
        // All go first, since a function may pass from one of them to another.
        added.iter().for_each(|library| changes(view, &self.0).added.remove(&library.name));
        added.iter().try_for_each(|library| set(view, &self.0, &library.name, Some(library)))
    }

    pub fn delete(&self, view: &mut View, name: &str) -> Outcome {
        set(view, &self.0, name, None)
    }
}

fn load_stored(scripts: &Scripts, name: &str, source: &[u8]) -> Outcome<Rc<Library>> {
    let interpreter = scripts.interpreter()?;
    interpreter.begin_loading();
    Library::load(interpreter, source).map_err(|failure| match failure {
        Failure::Error(text) => complaint(format_args!(
            "the stored library {name} does not load ({text}); try again, or run FUNCTION FLUSH"
        )),
        halt => halt,
    })
}

/// They include some that the running command has deleted.
fn names(view: &View) -> BTreeSet<String> {
    let added = view.effect::<Changes>().into_iter().flat_map(|changes| changes.added.by_name.keys().cloned());
    view.definitions(Definition::Library).into_iter().map(|(name, _)| name).chain(added).collect()
}

/// It compiles nothing, so it also gets rid of a library that does not load.
pub fn delete_all(view: &mut View, scripts: &Rc<Scripts>) -> Outcome {
    names(view).iter().try_for_each(|name| set(view, scripts, name, None))
}

fn changes<'a>(view: &'a mut View, scripts: &Rc<Scripts>) -> &'a mut Changes {
    let revision = view.revision(Definition::Library);
    view.effect_mut(|| Changes {
        scripts: Rc::clone(scripts),
        hidden: BTreeSet::new(),
        added: Libraries::default(),
        revisions: (revision, revision),
    })
}

fn set(view: &mut View, scripts: &Rc<Scripts>, name: &str, library: Option<&Rc<Library>>) -> Outcome {
    view.define(Definition::Library, name, library.map(|library| &library.source[..]))?;
    let changes = changes(view, scripts);
    changes.revisions.1 += 1;
    changes.hidden.insert(name.into());
    changes.added.remove(name);
    library.inspect(|library| changes.added.insert(library));
    Ok(())
}
