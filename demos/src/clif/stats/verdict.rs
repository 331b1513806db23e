//! The answer to "should I link this?", from all the functions together.

use super::measure::Measured;
use super::unlock::Unlock;
use crate::clif::estimate::Prospect;
use crate::clif::worker::Times;
use lospre::Objective;
use std::collections::BTreeMap;

/// The share of the whole cost that must be saved for a plain yes, or lost for a plain no.
const CLEAR_SHARE: f64 = 0.04;
/// Advice that saves less of the whole than this is left out.
const LEAST_UNLOCK: f64 = 0.01;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    Gain,
    /// It depends on which functions are hot, or on which way their branches go.
    Unclear,
    Same,
    Loss,
}

pub struct Summary<'a> {
    /// By outlook, and then the greatest change first.
    pub functions: Vec<Measured<'a>>,
    pub unlocks: Vec<Unlock>,
    pub objective: Objective,
    /// The estimated cost of calling each function once, with stock Cranelift.
    pub cost: f64,
}

impl<'a> Summary<'a> {
    pub fn new(
        mut functions: Vec<Measured<'a>>,
        mut unlocks: Vec<Unlock>,
        objective: Objective,
    ) -> Self {
        let rank = |function: &Measured| (function.outlook.prospect, !function.report.changed());
        let size = |function: &Measured| function.outlook.dependable().abs();
        functions.sort_by(|a, b| rank(a).cmp(&rank(b)).then(size(b).total_cmp(&size(a))));
        let cost = functions.iter().map(|function| function.outlook.cost).sum();
        unlocks.retain(|unlock| unlock.saving >= cost * LEAST_UNLOCK);
        Self {
            functions,
            unlocks,
            objective,
            cost,
        }
    }

    pub fn share(&self, cost: f64) -> f64 {
        if self.cost > 0.0 {
            cost / self.cost
        } else {
            0.0
        }
    }

    /// The share of the whole cost that is saved.
    pub fn saving(&self) -> f64 {
        self.share(
            self.functions
                .iter()
                .map(|function| function.outlook.dependable())
                .sum(),
        )
    }

    /// The same if each function runs in proportion to its size, and not to the depth of its loops.
    pub fn saving_by_size(&self) -> f64 {
        let saved =
            |function: &Measured| function.outlook.dependable_share() * function.stock_bytes as f64;
        self.functions.iter().map(saved).sum::<f64>() / self.bytes().0.max(1) as f64
    }

    /// Whether the saving or the loss is clear only if the deepest loops are the hot ones.
    pub fn rests_on_depth(&self) -> bool {
        let saving = self.saving();
        saving.abs() >= CLEAR_SHARE && self.saving_by_size() * saving.signum() < CLEAR_SHARE
    }

    pub fn count(&self, prospect: Prospect) -> usize {
        self.functions
            .iter()
            .filter(|function| function.outlook.prospect == prospect)
            .count()
    }

    pub fn changed(&self) -> usize {
        self.functions
            .iter()
            .filter(|function| function.report.changed())
            .count()
    }

    pub fn verdict(&self) -> Verdict {
        // Where no path's odds are known, a loss on one of them is no loss for certain.
        let losers = self
            .functions
            .iter()
            .filter(|function| function.outlook.prospect == Prospect::Loss);
        let lost = -self.share(losers.map(|function| function.outlook.dependable()).sum());
        match self.saving() {
            _ if self.rests_on_depth() => Verdict::Unclear,
            saving if saving >= CLEAR_SHARE => Verdict::Gain,
            saving if saving <= -CLEAR_SHARE && lost >= CLEAR_SHARE => Verdict::Loss,
            _ if self.count(Prospect::Gain) + self.count(Prospect::Unclear) > 0 => Verdict::Unclear,
            _ => Verdict::Same,
        }
    }

    /// The sum of each function's fastest times.
    pub fn times(&self) -> Times {
        self.functions.iter().map(Measured::fastest).sum()
    }

    /// What the stage adds to stock Cranelift's compile time in each run, as a share, in rising order.
    pub fn added_by_run(&self) -> Vec<f64> {
        let runs = self
            .functions
            .first()
            .map_or(0, |function| function.times.len());
        let added = |run: usize| {
            self.functions
                .iter()
                .map(|function| function.times[run])
                .sum::<Times>()
                .added()
        };
        let mut shares = Vec::from_iter((0..runs).map(added));
        shares.sort_by(f64::total_cmp);
        shares
    }

    /// The machine code's size without and with the stage.
    pub fn bytes(&self) -> (usize, usize) {
        let sizes = self
            .functions
            .iter()
            .map(|function| (function.stock_bytes, function.bytes));
        sizes.fold((0, 0), |sum, sizes| (sum.0 + sizes.0, sum.1 + sizes.1))
    }

    /// How many functions needed each setting that no one gave.
    pub fn inferred(&self) -> BTreeMap<&str, usize> {
        let mut counts = BTreeMap::new();
        for setting in self
            .functions
            .iter()
            .flat_map(|function| &function.inferred)
        {
            *counts.entry(setting.as_str()).or_default() += 1;
        }
        counts
    }
}
