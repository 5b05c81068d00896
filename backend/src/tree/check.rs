//! Checking that a tree's pages agree with each other.

use std::collections::BTreeSet;

use super::inner::{Inner, Size};
use super::{Tree, leaf};
use crate::page::{Result, Stop};

impl Tree<'_> {
    /// Reads every page, and adds its number to `pages`. Each must be new there.
    pub fn check(&mut self, pages: &mut BTreeSet<u64>) -> Result {
        self.check_page(self.root_page, self.root.height, self.root.size, (&[], None), pages)
    }

    /// All keys under the page must be from `low` up to `high`.
    fn check_page(
        &mut self,
        page: u64,
        height: u8,
        size: Size,
        (low, high): (&[u8], Option<&[u8]>),
        pages: &mut BTreeSet<u64>,
    ) -> Result {
        let (bytes, is_root) = (self.read(page)?.to_vec(), page == self.root_page);
        let is_new = is_root && self.root.inline.is_some() || page <= self.paging.last_page && pages.insert(page);
        let is_sound = if height == 0 {
            let keys: Vec<_> = leaf::entries(&bytes)?.into_iter().map(|(entry, _)| entry.key).collect();
            let is_within = |key: &&[u8]| *key >= low && high.is_none_or(|high| *key < high);
            size == Size { count: keys.len() as u64, bytes: bytes.len() as u64 }
                && (is_root || !keys.is_empty())
                && (!self.is_ordered || keys.is_sorted_by(|a, b| a < b) && keys.iter().all(is_within))
        } else if is_new {
            let children = Inner::new(&bytes)?.children()?;
            self.store.preload(&self.paging.home, &mut children.iter().map(|child| child.page))?;
            for (index, child) in children.iter().enumerate() {
                let high = children.get(index + 1).map(|next| next.separator).into_iter().chain(high).min();
                self.check_page(child.page, height - 1, child.size, (child.separator.max(low), high), pages)?;
            }
            size == super::inner::total(&children)
        } else {
            false
        };
        if is_new && is_sound { Ok(()) } else { Err(Stop::Damaged) }
    }
}
