//! The leads still to be followed, most valuable first.

use crate::model::{Lead, Motive};
use cranelift_codegen::entity::EntityRef;
use cranelift_codegen::ir::Inst;
use std::cmp::Reverse;
use std::collections::BinaryHeap;

#[derive(Default)]
pub(crate) struct Agenda {
    /// A non-negative float orders as its bits do. Ties go in the order of arrival.
    heap: BinaryHeap<(u64, Reverse<u32>)>,
    arrivals: Vec<Lead>,
    /// By instruction: a bit for each kind of lead that is waiting.
    waiting: Vec<u8>,
    /// Leads that an effect in front of them held back. That effect may yet move away.
    blocked: Vec<Lead>,
    may_be_unblocked: bool,
}

fn bit(motive: Motive) -> u8 {
    1 << u8::from(motive == Motive::Remote)
}

impl Agenda {
    pub(crate) fn clear(&mut self) {
        for lead in self.arrivals.drain(..) {
            self.waiting[lead.inst.index()] = 0;
        }
        self.heap.clear();
        self.blocked.clear();
        self.may_be_unblocked = false;
    }

    pub(crate) fn push(&mut self, lead: Lead, worth: f64) {
        if self.waiting.len() <= lead.inst.index() {
            self.waiting.resize(lead.inst.index() + 256, 0);
        }
        self.waiting[lead.inst.index()] |= bit(lead.motive);
        let arrival = Reverse(self.arrivals.len() as u32);
        self.heap.push((worth.to_bits(), arrival));
        self.arrivals.push(lead);
    }

    pub(crate) fn pop(&mut self) -> Option<Lead> {
        while let Some((_, Reverse(arrival))) = self.heap.pop() {
            let lead = self.arrivals[arrival as usize];
            let waiting = &mut self.waiting[lead.inst.index()];
            if *waiting & bit(lead.motive) != 0 {
                *waiting &= !bit(lead.motive);
                return Some(lead);
            }
        }
        None
    }

    /// Drops the lead of an instruction that was solved together with a twin.
    pub(crate) fn settle(&mut self, inst: Inst) {
        if let Some(waiting) = self.waiting.get_mut(inst.index()) {
            *waiting &= !bit(Motive::Repeated);
        }
    }

    pub(crate) fn block(&mut self, lead: Lead) {
        self.blocked.push(lead);
    }

    pub(crate) fn note_effect_moved(&mut self) {
        self.may_be_unblocked |= !self.blocked.is_empty();
    }

    /// Hands back the blocked leads, if an effect has moved since one was blocked.
    pub(crate) fn take_unblocked(&mut self, leads: &mut Vec<Lead>) {
        if std::mem::take(&mut self.may_be_unblocked) {
            leads.append(&mut self.blocked);
        }
    }
}
