//! A bounded cache of state spaces, matrices and rewards.
//!
//! Every value depends on its key alone, so no result depends on what is kept. The cache starts
//! small, and grows only when it has to build again something that it dropped.

use std::any::Any;
use std::hash::BuildHasher;
use std::rc::{Rc, Weak};

use hashbrown::{DefaultHashBuilder, HashMap, HashSet};
use phasework_model::ids::ExprId;
use phasework_model::task::Failure;

use super::residual::Signature;
use super::vector::Layout;
use crate::Budget;

const FIRST_ROOM: u64 = 24 << 20;
const MOST_ROOM: u64 = 2 << 30;

/// What an entry costs besides its contents.
const OVERHEAD: u64 = 256;

/// Tells one layout or stay from every other that a memo has held.
pub(super) type Serial = u64;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Key {
    Stay { layout: Serial, regime: Signature, explored: bool },
    Branching { stay: Serial, departure: Signature },
    Propagator { stay: Serial, length: u64, uses: usize },
    Reward { stay: Serial, reward: Signature, truth: bool },
    Stopped { stay: Serial, is: bool },
    Lengths { layout: Serial, delay: ExprId },
    Union(Serial, Serial),
}

struct Slot {
    value: Rc<dyn Any>,
    bytes: u64,
    used: u64,
}

#[derive(Default)]
pub(super) struct Memo {
    slots: HashMap<Key, Slot>,
    /// By the hash of their states.
    layouts: HashMap<u64, Weak<Layout>>,
    /// The regime and size of each stay that was built, which tells a second building.
    built: HashSet<(Signature, u64)>,
    hasher: DefaultHashBuilder,
    clock: u64,
    bytes: u64,
    /// The room beyond `FIRST_ROOM`.
    grown: u64,
}

impl Memo {
    pub fn serial(&mut self) -> Serial {
        self.clock += 1;
        self.clock
    }

    #[inline]
    pub fn get<T: 'static>(&mut self, key: Key) -> Option<Rc<T>> {
        self.clock += 1;
        let slot = self.slots.get_mut(&key)?;
        slot.used = self.clock;
        slot.value.clone().downcast().ok()
    }

    pub fn put<T: 'static>(&mut self, key: Key, value: T, bytes: u64) -> Rc<T> {
        let (value, bytes, used) = (Rc::new(value), bytes + OVERHEAD, self.serial());
        if let Key::Stay { regime, .. } = key
            && !self.built.insert((regime, bytes))
        {
            // With its matrices and rewards, a stay takes a few times its own size.
            self.grown = (self.grown + 4 * bytes).min(MOST_ROOM);
        }
        if self.bytes > FIRST_ROOM + self.grown {
            self.drop_oldest();
        }
        self.bytes += bytes;
        self.slots.insert(key, Slot { value: value.clone(), bytes, used });
        value
    }

    /// Claims memory for what it holds and `besides` that, and drops all if there is none for it.
    #[inline]
    pub fn admit(&mut self, besides: u64, what: &str, budget: &Budget) -> Result<(), Failure> {
        if budget.admit(self.bytes + besides, what).is_ok() {
            return Ok(());
        }
        self.slots.clear();
        self.layouts.retain(|_, layout| layout.strong_count() > 0);
        self.bytes = 0;
        budget.admit(besides, what)
    }

    fn drop_oldest(&mut self) {
        let mut ages: Vec<(u64, u64)> =
            self.slots.values().map(|slot| (slot.used, slot.bytes)).collect();
        ages.sort_unstable();
        let mut newest_dropped = 0;
        for (used, bytes) in ages {
            if self.bytes <= (FIRST_ROOM + self.grown) / 2 {
                break;
            }
            (newest_dropped, self.bytes) = (used, self.bytes - bytes);
        }
        self.slots.retain(|_, slot| slot.used > newest_dropped);
        self.layouts.retain(|_, layout| layout.strong_count() > 0);
    }

    /// The layout of these `len` states, which is the one in use if there is one.
    pub fn layout(&mut self, states: Vec<u32>, len: usize) -> Rc<Layout> {
        let hash = self.hasher.hash_one(&states);
        let known = self.layouts.get(&hash).and_then(Weak::upgrade);
        known.filter(|known| known.states == states).unwrap_or_else(|| {
            let layout = Rc::new(Layout { serial: self.serial(), states, len });
            self.layouts.insert(hash, Rc::downgrade(&layout));
            layout
        })
    }
}
