//! The generator's source of decisions, and a shrinker that works on their record.
//!
//! Any record gives a valid function with truthful flags, which editing CLIF could not promise.
//! Zero is always the simplest choice.

use std::ops::Range;

#[derive(Clone)]
pub struct Choices {
    record: Vec<u32>,
    position: usize,
    /// Without one, the record is being replayed, and reads as zeros past its end.
    random: Option<fastrand::Rng>,
    /// The parts of the record that each made one statement.
    spans: Vec<Range<usize>>,
}

impl Choices {
    pub fn from_seed(seed: u64) -> Self {
        Self {
            random: Some(fastrand::Rng::with_seed(seed)),
            ..Self::replay(Vec::new())
        }
    }

    fn replay(record: Vec<u32>) -> Self {
        Self {
            record,
            position: 0,
            random: None,
            spans: Vec::new(),
        }
    }

    pub fn below(&mut self, limit: usize) -> usize {
        let limit = limit as u32;
        if self.position == self.record.len() {
            let fresh = self.random.as_mut().map_or(0, |rng| rng.u32(..limit));
            self.record.push(fresh);
        }
        self.position += 1;
        (self.record[self.position - 1] % limit) as usize
    }

    pub fn one_in(&mut self, odds: usize) -> bool {
        self.below(odds) == odds - 1
    }

    pub fn pick<T: Clone>(&mut self, items: &[T]) -> T {
        items[self.below(items.len())].clone()
    }

    pub fn weighted<T: Copy>(&mut self, items: &[(usize, T)]) -> T {
        let mut rest = self.below(items.iter().map(|item| item.0).sum());
        for &(weight, item) in items {
            if rest < weight {
                return item;
            }
            rest -= weight;
        }
        unreachable!("the choice is below the sum of the weights")
    }

    pub fn position(&self) -> usize {
        self.position
    }

    pub fn close_span(&mut self, start: usize) {
        self.spans.push(start..self.position);
    }

    /// The simplest record found that still `fails`, ready to be replayed.
    pub fn shrink(mut self, mut fails: impl FnMut(&mut Self) -> bool) -> Self {
        let weight = |record: &[u32]| (record.len(), record.iter().filter(|&&c| c != 0).count());
        while let Some(simpler) = self.simpler_records().into_iter().find_map(|record| {
            let mut replay = Self::replay(record);
            let failed = fails(&mut replay);
            replay.record.truncate(replay.position);
            (failed && weight(&replay.record) < weight(&self.record)).then_some(replay)
        }) {
            self = simpler;
        }
        Self::replay(self.record)
    }

    /// The record without a statement, with one replaced by a part of it, or with a choice zeroed.
    fn simpler_records(&self) -> Vec<Vec<u32>> {
        let record = &self.record;
        let splice = |span: &Range<usize>, middle: &[u32]| {
            [&record[..span.start], middle, &record[span.end..]].concat()
        };
        let mut records = Vec::new();
        for outer in self.spans.iter().rev() {
            records.push(splice(outer, &[]));
            let inside =
                |inner: &&Range<usize>| outer.start < inner.start && inner.end <= outer.end;
            let parts = self.spans.iter().filter(inside);
            records.extend(parts.map(|inner| splice(outer, &record[inner.clone()])));
        }
        let nonzero = (0..record.len()).filter(|&at| record[at] != 0);
        records.extend(nonzero.map(|at| splice(&(at..at + 1), &[0])));
        records
    }
}
