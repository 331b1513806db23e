//! The unit of the cost model.

use std::ops::Add;

/// Sixteenths of a cycle, or of a byte.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Price(u16);

impl Price {
    pub(crate) const FREE: Self = Self(0);

    pub(crate) const fn whole(units: u16) -> Self {
        Self(units.saturating_mul(16))
    }

    pub(crate) const fn sixteenths(count: u16) -> Self {
        Self(count)
    }

    pub(crate) fn halved(self) -> Self {
        Self(self.0 / 2)
    }

    pub(crate) fn minus(self, other: Self) -> Self {
        Self(self.0.saturating_sub(other.0))
    }

    /// In cycles or bytes, when paid this often.
    pub(crate) fn times(self, frequency: f64) -> f64 {
        f64::from(self.0) / 16.0 * frequency
    }
}

impl Add for Price {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }
}
