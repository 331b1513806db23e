//! What may be promised from the estimates of two versions of a function.

use super::paths::Estimate;

/// A smaller change than this is lost in the estimate's error, and in how the code is aligned.
const MARGIN: f64 = 0.03;
/// What the leanest path may lose, to a few instructions in front of a loop, in a promised gain.
const TOLERANCE: f64 = 0.01;

/// In the order in which a reader wants to see them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Prospect {
    Gain,
    Loss,
    /// It gains on some paths and loses on others, or the two versions cannot be compared.
    Unclear,
    Same,
}

impl Prospect {
    pub fn name(self) -> &'static str {
        match self {
            Self::Gain => "gain",
            Self::Unclear => "unclear",
            Self::Same => "same",
            Self::Loss => "loss",
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Outlook {
    pub prospect: Prospect,
    /// The cost before.
    pub cost: f64,
    /// The share of the cost that is saved, with even odds at each branch.
    pub saving: f64,
    /// The same on the leanest path.
    pub leanest_saving: f64,
}

impl Outlook {
    pub fn new(before: Estimate, after: Estimate) -> Self {
        let share = |before: f64, after: f64| {
            if before > 0.0 {
                1.0 - after / before
            } else {
                0.0
            }
        };
        let saving = share(before.usual, after.usual);
        let leanest_saving = share(before.leanest, after.leanest);
        let prospect = match saving {
            // Loops that were split or joined make a guess of their trips count twice, or not at all.
            _ if before.depth != after.depth => Prospect::Unclear,
            _ if saving <= -MARGIN => Prospect::Loss,
            _ if saving >= MARGIN && leanest_saving >= -TOLERANCE => Prospect::Gain,
            _ if saving >= MARGIN || leanest_saving <= -MARGIN => Prospect::Unclear,
            _ => Prospect::Same,
        };
        let (saving, leanest_saving) = match before.depth == after.depth {
            true => (saving, leanest_saving),
            false => (0.0, 0.0),
        };
        Self {
            prospect,
            cost: before.usual,
            saving,
            leanest_saving,
        }
    }

    /// What this saves beyond `other`, an outlook for the same function, if that is past the margin.
    pub fn beyond(&self, other: &Self) -> f64 {
        let more = self.dependable() - other.dependable().max(0.0);
        if more >= self.cost * MARGIN {
            more
        } else {
            0.0
        }
    }

    /// The part of the cost that the saving can be counted on for. It is negative for a loss.
    pub fn dependable(&self) -> f64 {
        self.cost * self.dependable_share()
    }

    pub fn dependable_share(&self) -> f64 {
        match self.prospect {
            Prospect::Unclear => self.leanest_saving.min(0.0),
            Prospect::Gain | Prospect::Same | Prospect::Loss => self.saving,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn outlook(usual: f64, leanest: f64, depth: usize) -> Outlook {
        let before = Estimate {
            usual: 100.0,
            leanest: 50.0,
            depth: 1,
        };
        Outlook::new(
            before,
            Estimate {
                usual,
                leanest,
                depth,
            },
        )
    }

    #[test]
    fn a_gain_must_hold_on_the_leanest_path_too() {
        assert_eq!(outlook(75.0, 50.0, 1).prospect, Prospect::Gain);
        assert_eq!(outlook(75.0, 50.0, 1).dependable(), 25.0);
        assert_eq!(outlook(75.0, 75.0, 1).prospect, Prospect::Unclear);
        assert_eq!(outlook(75.0, 75.0, 1).dependable(), -50.0);
        assert_eq!(outlook(99.0, 50.0, 1).prospect, Prospect::Same);
        assert_eq!(outlook(110.0, 40.0, 1).prospect, Prospect::Loss);
    }

    #[test]
    fn another_nest_of_loops_promises_nothing() {
        assert_eq!(outlook(4.0, 2.0, 0).prospect, Prospect::Unclear);
        assert_eq!(outlook(4.0, 2.0, 0).dependable(), 0.0);
    }
}
