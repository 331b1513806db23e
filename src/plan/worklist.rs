//! The candidates still to be tried, most valuable first.

use crate::model::{Candidate, Opportunity};
use cranelift_codegen::entity::EntityRef;
use cranelift_codegen::ir::Inst;
use std::cmp::Reverse;
use std::collections::BinaryHeap;

#[derive(Default)]
pub(crate) struct Worklist {
    /// A non-negative float orders as its bits do. Ties go in the order of arrival.
    heap: BinaryHeap<(u64, Reverse<u32>)>,
    arrivals: Vec<Candidate>,
    /// By instruction: a bit for each kind of candidate that is waiting.
    waiting: Vec<u8>,
    /// Candidates that an effect in front of them held back. That effect may yet move away.
    blocked: Vec<Candidate>,
    may_be_unblocked: bool,
}

fn bit(opportunity: Opportunity) -> u8 {
    1 << u8::from(opportunity == Opportunity::PartiallyDead)
}

impl Worklist {
    pub(crate) fn clear(&mut self) {
        for candidate in self.arrivals.drain(..) {
            self.waiting[candidate.inst.index()] = 0;
        }
        self.heap.clear();
        self.blocked.clear();
        self.may_be_unblocked = false;
    }

    pub(crate) fn push(&mut self, candidate: Candidate, worth: f64) {
        if self.waiting.len() <= candidate.inst.index() {
            self.waiting.resize(candidate.inst.index() + 256, 0);
        }
        self.waiting[candidate.inst.index()] |= bit(candidate.opportunity);
        let arrival = Reverse(self.arrivals.len() as u32);
        self.heap.push((worth.to_bits(), arrival));
        self.arrivals.push(candidate);
    }

    pub(crate) fn pop(&mut self) -> Option<Candidate> {
        while let Some((_, Reverse(arrival))) = self.heap.pop() {
            let candidate = self.arrivals[arrival as usize];
            let waiting = &mut self.waiting[candidate.inst.index()];
            if *waiting & bit(candidate.opportunity) != 0 {
                *waiting &= !bit(candidate.opportunity);
                return Some(candidate);
            }
        }
        None
    }

    /// Drops the candidacy of an instruction that was solved together with a twin.
    pub(crate) fn settle(&mut self, inst: Inst) {
        if let Some(waiting) = self.waiting.get_mut(inst.index()) {
            *waiting &= !bit(Opportunity::Redundant);
        }
    }

    pub(crate) fn block(&mut self, candidate: Candidate) {
        self.blocked.push(candidate);
    }

    pub(crate) fn note_effect_moved(&mut self) {
        self.may_be_unblocked |= !self.blocked.is_empty();
    }

    /// Hands back the blocked candidates, if an effect has moved since one was blocked.
    pub(crate) fn take_unblocked(&mut self, candidates: &mut Vec<Candidate>) {
        if std::mem::take(&mut self.may_be_unblocked) {
            candidates.append(&mut self.blocked);
        }
    }
}
