//! Lists, sets, sorted sets, streams and large hashes. Each is one or two [trees](crate::tree) under a head, which is
//! the record that has the client's key.
//!
//! | kind | first tree | second tree |
//! |---|---|---|
//! | list | the elements, by rank alone | |
//! | set | the members | |
//! | sorted set | score and member | member, with its score |
//! | hash | field, with its value | expiry and field |
//! | stream | id, with its fields | groups, consumers and pending entries |
//!
//! Members and fields are ordered by a hash of their names, so that a scan's cursor is a number that needs no
//! remembering. A small set or sorted set is *flat*: it has one leaf without hashes, which lies in the head.

mod check;
mod fields;
mod groups;
mod head;
mod members;
mod sorted;
mod stream;

use std::ops::Range;

pub use self::fields::Fields;
pub use self::groups::{Consumer, Group, Groups, Pending};
pub use self::head::home_of;
pub use self::members::{Members, POSITION_END};
pub use self::sorted::Sorted;
pub use self::stream::{Stream, StreamFields, StreamId, StreamState};
use crate::Kind;
use crate::hash::Field;
use crate::page::{Home, PageStore, Result, Stop};
use crate::tree::{Entry, Paging, Root, Size, Tree};

/// A root that is a leaf lies in the head up to this size, and comes back there at a quarter of it.
const INLINE_BYTES_MAX: u64 = 1024;

/// A head, unpacked. It borrows nothing, and is changed along with the pages.
#[derive(Clone, Debug)]
pub struct Collection {
    kind: Kind,
    paging: Paging,
    roots: [Root; 2],
    /// Its members' keys start with their hashes. It is not flat.
    is_hashed: bool,
    /// The expiry that was set on the key, or 0.
    pub expires_ms: u64,
    /// When a hash's first field expires, and when it has none left. Either is 0 for never.
    field_times_ms: [u64; 2],
    pub stream: StreamState,
}

/// An element of any kind of collection. A list's has only a name, and a stream's is named by its id.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Element<'a> {
    pub name: &'a [u8],
    pub value: &'a [u8],
    pub score: f64,
    pub expires_ms: u64,
}

impl<'a> Element<'a> {
    #[inline]
    pub fn new(name: &'a [u8], score: f64) -> Self {
        Self { name, score, ..Self::default() }
    }

    pub fn as_field(&self) -> Field<'a> {
        Field { name: self.name, value: self.value, expires_ms: self.expires_ms }
    }
}

impl Collection {
    #[inline]
    pub fn new(kind: Kind) -> Self {
        Self {
            kind,
            paging: Paging { home: Home::default(), last_page: 2 },
            roots: Default::default(),
            is_hashed: kind == Kind::LargeHash,
            expires_ms: 0,
            field_times_ms: [0; 2],
            stream: StreamState::default(),
        }
    }

    #[inline]
    pub fn kind(&self) -> Kind {
        self.kind
    }

    /// Its elements. A hash's expired fields count until they are purged.
    #[inline]
    pub fn count(&self) -> u64 {
        self.roots[0].size.count
    }

    /// What the leaves of its trees take.
    pub fn bytes(&self) -> u64 {
        (self.roots[0].size + self.roots[1].size).bytes
    }

    /// Only a stream exists without elements.
    #[inline]
    pub fn exists(&self) -> bool {
        self.count() > 0 || self.kind == Kind::Stream
    }

    #[inline]
    pub fn home(&self) -> &Home {
        &self.paging.home
    }

    #[inline]
    pub fn home_mut(&mut self) -> &mut Home {
        &mut self.paging.home
    }

    /// Whether it does not lie whole in its head.
    #[inline]
    pub fn has_pages(&self) -> bool {
        self.roots.iter().any(|root| root.inline.is_none() || root.height > 0)
    }

    /// Whether a scan returns it whole, and in an order that is not that of hashes.
    pub fn is_flat(&self) -> bool {
        !self.is_hashed
    }

    /// The first tree, which has the elements in the order that clients know, or the second.
    #[inline(always)]
    pub fn tree<'a>(&'a mut self, index: usize, store: &'a mut dyn PageStore) -> Tree<'a> {
        let is_ordered = self.kind != Kind::List && (self.kind != Kind::Set || self.is_hashed);
        Tree { root: &mut self.roots[index], root_page: index as u64 + 1, is_ordered, paging: &mut self.paging, store }
    }

    /// How the entries of one of its trees are read.
    #[inline]
    fn reader(&self, index: usize) -> fn(Entry<'_>) -> Option<Element<'_>> {
        match (self.kind, index) {
            (Kind::SortedSet, 0) => sorted::by_score,
            (Kind::SortedSet, _) => sorted::by_member,
            (Kind::LargeHash, _) => fields::by_name,
            (Kind::Set, _) if self.is_hashed => |entry| Some(Element::new(members::unhashed(entry.key)?, 1.0)),
            _ => |Entry { key, value }| Some(Element { value, ..Element::new(key, 1.0) }),
        }
    }

    fn visit_tree(
        &mut self,
        index: usize,
        store: &mut dyn PageStore,
        (ranks, is_reverse): (Range<u64>, bool),
        visit: &mut dyn FnMut(Element<'_>),
    ) -> Result {
        let (read, mut is_sound) = (self.reader(index), true);
        self.tree(index, store)
            .walk(ranks, is_reverse, &mut |entry| is_sound &= read(entry).map(&mut *visit).is_some())?;
        if is_sound { Ok(()) } else { Err(Stop::Damaged) }
    }

    /// Visits the elements of these ranks, which it must have.
    pub fn visit(
        &mut self,
        store: &mut dyn PageStore,
        ranks: Range<u64>,
        is_reverse: bool,
        visit: &mut dyn FnMut(Element<'_>),
    ) -> Result {
        self.visit_tree(0, store, (ranks, is_reverse), visit)
    }

    #[inline]
    pub fn element<'a>(&'a mut self, store: &'a mut dyn PageStore, rank: u64) -> Result<Element<'a>> {
        let read = self.reader(0);
        read(self.tree(0, store).into_entry(rank)?).ok_or(Stop::Damaged)
    }

    /// Adds an element, or replaces the member or field of its name. In a list or a stream it comes last.
    pub fn add(&mut self, store: &mut dyn PageStore, element: Element<'_>) -> Result {
        match self.kind {
            Kind::Set => Members::of(self, store).add(element.name).map(drop),
            Kind::SortedSet => Sorted::of(self, store).update(element.name, |_| Some(element.score)).map(drop),
            Kind::LargeHash => Fields::of(self, store, 0).set(element.as_field()).map(drop),
            _ => self.tree(0, store).append(element.name, element.value),
        }
    }

    /// Removes the elements of these ranks from anything but a hash.
    pub fn remove_ranks(&mut self, store: &mut dyn PageStore, ranks: Range<u64>) -> Result {
        if self.kind == Kind::SortedSet && self.is_hashed {
            Sorted::of(self, store).forget_members(ranks.clone())?;
        }
        self.tree(0, store).remove_ranks(ranks)
    }

    /// Call it after the last change. It moves roots into the head and out of it, as their sizes have it.
    pub fn settle(&mut self, store: &mut dyn PageStore) -> Result {
        if self.kind == Kind::LargeHash {
            self.field_times_ms = Fields::of(self, store, 0).times_ms()?;
        }
        let home = &mut self.paging.home;
        for (root, page) in self.roots.iter_mut().zip(1..) {
            if let Some(bytes) = root.inline.take_if(|bytes| root.height > 0 || bytes.len() as u64 > INLINE_BYTES_MAX) {
                if home.id == 0 {
                    store.make_home(home)?;
                }
                store.write(home, page, Some(&bytes))?;
            } else if root.inline.is_none() && root.height == 0 && root.size.bytes <= INLINE_BYTES_MAX / 4 {
                root.inline = Some(store.read(home, page)?.into());
                store.write(home, page, None)?;
            }
        }
        Ok(())
    }

    /// Copies about `most` of its pages to `target`, from where `done` says. Returns whether all are copied, so that a
    /// head with that home is a copy of the collection.
    pub fn copy_pages(
        &mut self,
        store: &mut dyn PageStore,
        target: &Home,
        done: &mut [u64; 2],
        most: Size,
    ) -> Result<bool> {
        let index = usize::from(done[0] >= self.roots[0].size.count);
        let (mut tree, from) = (self.tree(index, store), done[index]);
        if from < tree.count() {
            let ranks = tree.portion(from..tree.count(), false, most)?;
            done[index] = tree.copy_pages(ranks, target)?;
        }
        Ok(done.iter().zip(&self.roots).all(|(done, root)| *done >= root.size.count))
    }
}
