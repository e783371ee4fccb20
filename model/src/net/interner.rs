//! Numbers distinct lists, such as states, in the order in which they are first seen.

use std::hash::BuildHasher;

use foldhash::fast::RandomState;
use hashbrown::HashTable;
use serde::{Deserialize, Serialize};

const FEW: usize = 1024;

#[derive(Default, Serialize, Deserialize)]
pub struct Interner {
    items: Vec<u32>,
    ends: Vec<usize>,
    /// Not sent, so lists that were received can be read but not searched.
    #[serde(skip)]
    table: HashTable<u32>,
    #[serde(skip)]
    hasher: RandomState,
}

impl Interner {
    #[inline]
    pub fn len(&self) -> usize {
        self.ends.len()
    }

    pub fn is_empty(&self) -> bool {
        self.ends.is_empty()
    }

    #[inline]
    pub fn get(&self, number: u32) -> &[u32] {
        slice(&self.items, &self.ends, number)
    }

    pub fn iter(&self) -> impl Iterator<Item = &[u32]> {
        (0..self.len() as u32).map(|number| self.get(number))
    }

    /// All the lists, end to end.
    #[inline]
    pub fn flat(&self) -> &[u32] {
        &self.items
    }

    #[inline]
    pub fn find(&self, list: &[u32]) -> Option<u32> {
        self.table.find(self.hasher.hash_one(list), |known| self.get(*known) == list).copied()
    }

    /// A list that is new gets the number that `len` had.
    #[inline]
    pub fn number(&mut self, list: &[u32]) -> u32 {
        let Self { items, ends, table, hasher } = self;
        let hash = hasher.hash_one(list);
        if let Some(known) = table.find(hash, |known| slice(items, ends, *known) == list) {
            return *known;
        }
        let number = ends.len() as u32;
        // Most tables stay small, and doubling from nothing would hash their lists again and again.
        if table.len() == table.capacity() && table.len() < FEW {
            let more = 3 * table.len().max(8);
            table.reserve(more, |known| hasher.hash_one(slice(items, ends, *known)));
            ends.reserve(more);
            items.reserve(more * list.len());
        }
        items.extend_from_slice(list);
        ends.push(items.len());
        table.insert_unique(hash, number, |known| hasher.hash_one(slice(items, ends, *known)));
        number
    }

    #[inline]
    pub fn bytes(&self) -> u64 {
        (4 * self.items.len() + 16 * self.ends.len()) as u64
    }
}

#[inline]
fn slice<'a>(items: &'a [u32], ends: &[usize], number: u32) -> &'a [u32] {
    let number = number as usize;
    &items[number.checked_sub(1).map_or(0, |previous| ends[previous])..ends[number]]
}
