//! A collection as a whole: giving it to another key, and loading it for a `DUMP`.

use nmdb_backend::page::{Home, PageStore};
use nmdb_backend::tree::Size;
use nmdb_backend::{Kind, Slot};
use nmdb_view::{Opened, View, Work, halt};

use super::open::{admit_bytes, each, size};
use crate::redis::context::{Outcome, Words};

/// The collection under `words[1]`, as one to save under `target`. It keeps its pages only if its own key gives it up,
/// and they are in the right slot.
pub fn for_key(view: &mut View, words: Words, mut source: Opened, target: &[u8], is_given_up: bool) -> Outcome<Opened> {
    let mut home = Home { slot: Slot::of(target), ..Home::default() };
    if source.has_pages() && is_given_up && source.home().slot == home.slot {
        home = *source.home();
    } else if source.has_pages() {
        view.admit_write_of(target)?;
        let work = Work { name: words, sources: &words[1..2], reads_any_key: false, size: size(&source) };
        let copied = view.in_slices(
            &work,
            || (home, [0; 2]),
            |view, state, most| {
                let (mut home, mut done) = *state;
                if home.id == 0 {
                    view.make_home(&mut home).map_err(halt)?;
                }
                // Pages are copied as they are, which costs little for each element.
                let most = Size { count: 16 * most.count - 15, ..most };
                let is_done = source.copy_pages(view, &home, &mut done, most).map_err(halt)?;
                *state = (home, done);
                Ok(is_done)
            },
        )?;
        home = copied.borrow().0;
    }
    Ok(Opened::at(source.into_inner(), home))
}

/// Loads all its pages together, if they fit one reply.
pub fn load(view: &mut View, collection: &mut Opened) -> Outcome {
    admit_bytes(view, collection.bytes(), "move it with `nmdb-cli export`")?;
    let trees = if collection.kind() == Kind::SortedSet { 0..1 } else { 0..2 };
    each(trees, |index| {
        let mut tree = collection.tree(index, view);
        Ok(tree.walk(0..tree.count(), false, &mut |_| ())?)
    })
}
