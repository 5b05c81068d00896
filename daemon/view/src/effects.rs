//! Whatever a command does besides writing and replying. It is buffered, and applied only if the run counts.

use std::any::Any;

pub trait Effect: Any {
    /// `client` is the state of the command's connection, which only the commands know.
    fn apply(self: Box<Self>, client: &mut dyn Any);

    /// Whether it is applied here although the command goes to another node. If not, that node brings it about.
    fn outlasts_forwarding(&self) -> bool {
        true
    }
}

/// One of each type, so that the later commands of a transaction can see and add to those of the earlier.
#[derive(Default)]
pub struct Effects(Vec<Box<dyn Effect>>);

impl Effects {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    #[inline]
    pub fn get<E: Effect>(&self) -> Option<&E> {
        self.0.iter().find_map(|effect| (&**effect as &dyn Any).downcast_ref())
    }

    pub fn get_or_insert_with<E: Effect>(&mut self, new: impl FnOnce() -> E) -> &mut E {
        if self.get::<E>().is_none() {
            self.0.push(Box::new(new()));
        }
        self.0.iter_mut().find_map(|effect| (&mut **effect as &mut dyn Any).downcast_mut()).expect("it is there by now")
    }

    pub fn apply_after_forwarding(mut self, client: &mut dyn Any) {
        self.0.retain(|effect| effect.outlasts_forwarding());
        self.apply(client);
    }

    pub fn apply(self, client: &mut dyn Any) {
        self.0.into_iter().for_each(|effect| effect.apply(client));
    }
}
