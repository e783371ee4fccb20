//! Numbers distinct lists in the order in which they are first seen.

use std::hash::BuildHasher;

use hashbrown::{DefaultHashBuilder, HashTable};

#[derive(Default)]
pub(super) struct Lists {
    items: Vec<u32>,
    ends: Vec<usize>,
    table: HashTable<u32>,
    hasher: DefaultHashBuilder,
}

impl Lists {
    pub fn len(&self) -> usize {
        self.ends.len()
    }

    #[inline]
    pub fn get(&self, number: u32) -> &[u32] {
        slice(&self.items, &self.ends, number)
    }

    /// A list that is new gets the number that `len` had.
    pub fn number(&mut self, list: &[u32]) -> u32 {
        let Self { items, ends, table, hasher } = self;
        let hash = hasher.hash_one(list);
        if let Some(known) = table.find(hash, |known| slice(items, ends, *known) == list) {
            return *known;
        }
        let number = ends.len() as u32;
        items.extend_from_slice(list);
        ends.push(items.len());
        table.insert_unique(hash, number, |known| hasher.hash_one(slice(items, ends, *known)));
        number
    }

    pub fn bytes(&self) -> u64 {
        (4 * self.items.len() + 16 * self.ends.len()) as u64
    }
}

#[inline]
fn slice<'a>(items: &'a [u32], ends: &[usize], number: u32) -> &'a [u32] {
    let number = number as usize;
    &items[number.checked_sub(1).map_or(0, |previous| ends[previous])..ends[number]]
}
