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

/// The solver's cost for one cycle at the hottest use. Counts below it stay exact.
const RESOLUTION: f64 = (1u64 << 32) as f64;
/// Leaves room to add up a region's costs.
const DEAREST: f64 = (1u64 << 46) as f64;

/// Converts cycles or bytes to the solver's integers, by a power of two.
#[derive(Clone, Copy)]
pub(crate) struct Scale(f64);

impl Scale {
    pub(crate) fn for_frequency(hottest: f64) -> Self {
        const EXPONENT: u64 = 0x7ff << 52;
        let power = f64::from_bits(hottest.to_bits() & EXPONENT);
        Self(RESOLUTION / power.max(1e-250))
    }

    pub(crate) fn cost(self, amount: f64) -> u64 {
        (amount * self.0).min(DEAREST) as u64
    }

    pub(crate) fn amount(self, cost: u64) -> f64 {
        cost as f64 / self.0
    }
}
