//! The stores and calls in each loop's own blocks.

use crate::flow::{Flow, LoopId};
use cranelift_codegen::entity::SecondaryMap;
use cranelift_codegen::ir::{Function, Inst};

/// A loop with more is taken to write everything.
const MOST_WRITES: usize = 32;

#[derive(Default)]
pub(crate) struct Writes(SecondaryMap<LoopId, Vec<Inst>>);

impl Writes {
    pub(super) fn clear(&mut self) {
        self.0.clear();
    }

    pub(super) fn add(&mut self, id: LoopId, write: Inst) {
        self.0[id].push(write);
    }

    /// Whether a write that runs in at least `share` of the loop's trips `clobbers`.
    pub(crate) fn any(
        &self,
        func: &Function,
        flow: &Flow,
        (id, share): (LoopId, f64),
        clobbers: impl Fn(Inst) -> bool,
    ) -> bool {
        let least = share * flow.graph[flow.loops[id].header].frequency;
        let is_frequent = |write| {
            (flow.graph.block_of(func, write)).is_some_and(|b| flow.graph[b].frequency >= least)
        };
        self.0[id].len() > MOST_WRITES
            || self.0[id]
                .iter()
                .any(|&write| is_frequent(write) && clobbers(write))
    }
}
