//! What the solvers need of a cost.

/// An ordered, additive cost.
///
/// Adding a cost to both sides of a comparison must keep their order, short of saturation. The
/// solvers are exact whenever the optimum is below [`Cost::MAX`].
///
/// The integers are costs, and so are pairs, ordered lexicographically. A pair's second part is
/// signed, because `(1, 0) - (0, 1)` is `(1, -1)`.
pub trait Cost: Copy + Ord {
    /// No cost. Nothing in a problem may cost less.
    const ZERO: Self;
    /// The greatest cost, at which sums saturate.
    const MAX: Self;

    /// The sum, or [`Cost::MAX`] if that is less.
    #[must_use]
    fn plus(self, other: Self) -> Self;

    /// The difference. The solvers only subtract a cost from one at least as great.
    #[must_use]
    fn minus(self, other: Self) -> Self;
}

/// `cost` if it is `paid`. A branch would be mispredicted about as often as not.
#[inline]
pub(super) fn cost_if<C: Cost>(paid: bool, cost: C) -> C {
    std::hint::select_unpredictable(paid, cost, C::ZERO)
}

macro_rules! integer_costs {
    ($($integer:ty)*) => {$(
        impl Cost for $integer {
            const ZERO: Self = 0;
            const MAX: Self = <$integer>::MAX;

            #[inline]
            fn plus(self, other: Self) -> Self {
                self.saturating_add(other)
            }

            #[inline]
            fn minus(self, other: Self) -> Self {
                self - other
            }
        }
    )*};
}

macro_rules! pair_costs {
    ($($second:ty)*) => {$(
        impl<First: Cost> Cost for (First, $second) {
            const ZERO: Self = (First::ZERO, 0);
            const MAX: Self = (First::MAX, <$second>::MAX);

            #[inline]
            fn plus(self, other: Self) -> Self {
                match self.0.plus(other.0) {
                    first if first == First::MAX => Self::MAX,
                    first => (first, self.1.saturating_add(other.1)),
                }
            }

            #[inline]
            fn minus(self, other: Self) -> Self {
                (self.0.minus(other.0), self.1.saturating_sub(other.1))
            }
        }
    )*};
}

integer_costs!(u8 u16 u32 u64 u128 usize i8 i16 i32 i64 i128 isize);
pair_costs!(i8 i16 i32 i64 i128 isize);
