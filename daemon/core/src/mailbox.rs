//! Queries on their way to whichever service answers them. The core knows them only by their type.

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::rc::{Rc, Weak};
use std::time::Duration;

use crate::waker::Waker;

/// Something that a command or a service asks, and one service answers.
pub trait Query: Any {
    type Answer: 'static;

    /// Set it if the answer may never come. A command that waits for it is then cancelled this long after its
    /// client has stopped sending.
    const PATIENCE_AFTER_LEAVING: Option<Duration> = None;

    /// How long a command waits at most, and what it gets then, unless something else was suggested.
    fn timeout(&self) -> Option<(Duration, Self::Answer)> {
        None
    }
}

struct Slot<A> {
    value: RefCell<Option<A>>,
    is_final: Cell<bool>,
    waker: Option<Waker>,
}

/// An answer to come. Dropping it tells the other side that nobody waits any more.
pub struct Pending<A>(Rc<Slot<A>>);

/// The answering side of a [`Pending`].
pub struct Responder<A>(Weak<Slot<A>>);

impl<A> Clone for Responder<A> {
    fn clone(&self) -> Self {
        Self(Weak::clone(&self.0))
    }
}

impl<A> Pending<A> {
    pub fn new() -> (Responder<A>, Self) {
        Self::waking(None)
    }

    pub(crate) fn waking(waker: Option<Waker>) -> (Responder<A>, Self) {
        let slot = Rc::new(Slot { value: RefCell::new(None), is_final: Cell::new(false), waker });
        (Responder(Rc::downgrade(&slot)), Self(slot))
    }

    pub fn is_answered(&self) -> bool {
        self.0.is_final.get()
    }

    /// Gives the answer once.
    pub fn take(&self) -> Option<A> {
        if self.is_answered() { self.0.value.take() } else { None }
    }

    /// Settles for what has been suggested.
    pub(crate) fn time_out(&self) {
        self.0.is_final.set(true);
    }
}

impl<A: Clone> Pending<A> {
    pub(crate) fn get(&self) -> Option<A> {
        if self.is_answered() { self.0.value.borrow().clone() } else { None }
    }
}

impl<A> Responder<A> {
    fn open_slot(&self) -> Option<Rc<Slot<A>>> {
        self.0.upgrade().filter(|slot| !slot.is_final.get())
    }

    /// False once the asker has gone, or its time is up.
    pub fn is_awaited(&self) -> bool {
        self.open_slot().is_some()
    }

    /// Sets what the asker gets if its time runs out.
    pub fn suggest(&self, value: A) {
        if let Some(slot) = self.open_slot() {
            slot.value.replace(Some(value));
        }
    }

    /// Only the first answer counts.
    pub fn answer(&self, value: A) {
        let Some(slot) = self.open_slot() else { return };
        slot.value.replace(Some(value));
        slot.is_final.set(true);
        slot.waker.iter().for_each(Waker::wake);
    }
}

/// It is emptied in every turn, and holds at most one query for each command that has run in it.
#[derive(Default)]
pub struct Mailbox(Vec<Box<dyn Any>>);

impl Mailbox {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn post<Q: Query>(&mut self, query: Q, responder: Responder<Q::Answer>) {
        self.0.push(Box::new((query, responder)));
    }

    /// Oldest first.
    pub fn take<Q: Query>(&mut self) -> Vec<(Q, Responder<Q::Answer>)> {
        let letters = self.0.extract_if(.., |letter| letter.is::<(Q, Responder<Q::Answer>)>());
        letters.filter_map(|letter| letter.downcast().ok()).map(|letter| *letter).collect()
    }
}
