//! Comparisons of one place with a constant, in integer arithmetic.

use phasework_model::expr::Binary;

/// Holds if a place's tokens lie in `low..=low + width`. The range may wrap round, so the
/// opposite of a test is a test too. It never covers all counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct RangeTest {
    pub place: u32,
    low: u32,
    width: u32,
}

impl RangeTest {
    /// `tokens` is at least 1.
    pub fn at_least(place: u32, tokens: u32) -> Self {
        Self { place, low: tokens, width: u32::MAX - tokens }
    }

    /// `place op constant`, or its value if that is the same for every count. `op` compares,
    /// and `constant` is a number.
    pub(super) fn comparison(place: u32, op: Binary, constant: f64) -> Result<Self, bool> {
        let most = f64::from(u32::MAX);
        let (low, high, wanted) = match op {
            Binary::Equal => (constant.ceil(), constant.floor(), true),
            Binary::NotEqual => (constant.ceil(), constant.floor(), false),
            Binary::LessOrEqual => (0.0, constant.floor(), true),
            Binary::Greater => (0.0, constant.floor(), false),
            Binary::GreaterOrEqual => (constant.ceil(), most, true),
            _ => (constant.ceil(), most, false),
        };
        let (low, high) = (low.max(0.0), high.min(most));
        if low > high {
            return Err(!wanted);
        }
        if high - low == most {
            return Err(wanted);
        }
        let test = Self { place, low: low as u32, width: (high - low) as u32 };
        Ok(if wanted { test } else { test.opposite() })
    }

    pub(super) fn opposite(self) -> Self {
        let low = self.low.wrapping_add(self.width).wrapping_add(1);
        Self { place: self.place, low, width: u32::MAX - self.width - 1 }
    }

    /// The count from which on the answer no longer changes.
    pub fn settles_at(self) -> u32 {
        self.low.max(self.opposite().low)
    }

    #[inline]
    pub fn accepts(self, tokens: u32) -> bool {
        tokens.wrapping_sub(self.low) <= self.width
    }

    #[inline]
    pub fn holds(self, marking: &[u32]) -> bool {
        self.accepts(marking[self.place as usize])
    }
}
