//! A dense map that is emptied in constant time, for work on a small part of a large function.

use cranelift_codegen::entity::EntityRef;
use std::marker::PhantomData;

pub(crate) struct Marks<K, V> {
    /// An entry counts only if it has the current stamp.
    entries: Vec<(u32, V)>,
    stamp: u32,
    keys: PhantomData<K>,
}

impl<K, V> Default for Marks<K, V> {
    fn default() -> Self {
        Self {
            entries: Vec::new(),
            stamp: 1,
            keys: PhantomData,
        }
    }
}

impl<K: EntityRef, V: Copy> Marks<K, V> {
    pub(crate) fn clear(&mut self) {
        self.stamp = self.stamp.checked_add(1).unwrap_or_else(|| {
            self.entries.clear();
            1
        });
    }

    #[inline(always)]
    pub(crate) fn get(&self, key: K) -> Option<V> {
        let &(stamp, value) = self.entries.get(key.index())?;
        (stamp == self.stamp).then_some(value)
    }

    #[inline(always)]
    pub(crate) fn insert(&mut self, key: K, value: V) {
        if self.entries.len() <= key.index() {
            self.grow(key, value);
        }
        self.entries[key.index()] = (self.stamp, value);
    }

    #[cold]
    fn grow(&mut self, key: K, filler: V) {
        self.entries.resize(key.index() + 256, (0, filler));
    }
}
