//! What flows into each block parameter.

use super::{BlockId, Graph, MergeId, Merges, Origin};
use crate::solver::{Exhausted, Meter};
use cranelift_codegen::entity::{EntityRef, PrimaryMap};
use cranelift_codegen::ir::{Function, Value, ValueDef};
use smallvec::{SmallVec, smallvec};

/// How many parameters a search for a value's way around its loop may visit.
const MOST_VISITS: usize = 24;

/// The parameters as they stood when they were read.
#[derive(Default)]
pub(crate) struct Params {
    merges: Merges<Value>,
    values: PrimaryMap<MergeId, Value>,
    /// The first parameter of each block.
    first: Vec<u32>,
    /// One block's arguments, edge by edge. `None` is a call's result or an exception's payload.
    arguments: Vec<Option<Origin<Value>>>,
}

impl Params {
    /// Reads the parameters that `is_wanted` accepts, and returns whether there are any.
    pub(crate) fn read(
        &mut self,
        func: &Function,
        graph: &Graph,
        is_wanted: impl Fn(BlockId, Value) -> bool,
        meter: &mut Meter,
    ) -> Result<bool, Exhausted> {
        let params = |block: BlockId| func.dfg.block_params(graph[block].block);
        let has_wanted = |block| params(block).iter().any(|&param| is_wanted(block, param));
        if !graph.blocks().skip(1).any(has_wanted) {
            return Ok(false);
        }
        self.merges.clear();
        self.values.clear();
        self.first.clear();
        for block in graph.blocks() {
            self.first.push(self.values.len() as u32);
            for &param in params(block) {
                self.values.push(param);
            }
        }
        for block in graph.blocks() {
            let count = params(block).len();
            if has_wanted(block) {
                meter.spend(count * graph.predecessors(block).len() / 2)?;
                self.add_block(func, graph, block, count);
            } else {
                (0..count).for_each(|_| _ = self.merges.add([]));
            }
            // One that stays must stand for itself, or it and its value would both be live.
            for (index, &param) in params(block).iter().enumerate() {
                if !is_wanted(block, param) {
                    self.merges.require(self.id(block, index));
                }
            }
        }
        Ok(true)
    }

    /// Finds the parameters that have an [`only_value`](Self::only_value).
    pub(crate) fn resolve(&mut self, meter: &mut Meter) -> Result<(), Exhausted> {
        self.merges.resolve(meter)
    }

    fn add_block(&mut self, func: &Function, graph: &Graph, block: BlockId, count: usize) {
        self.arguments.clear();
        for &edge in graph.predecessors(block) {
            for argument in graph.call(func, edge).args(&func.dfg.value_lists) {
                let origin = argument.as_value().map(|v| self.origin(func, graph, v));
                self.arguments.push(origin);
            }
        }
        for index in 0..count {
            let column = self.arguments.iter().skip(index).step_by(count);
            let is_opaque = column.clone().any(Option::is_none);
            self.merges
                .add(column.flatten().copied().filter(|_| !is_opaque));
        }
    }

    fn origin(&self, func: &Function, graph: &Graph, value: Value) -> Origin<Value> {
        match func.dfg.value_def(value) {
            ValueDef::Param(block, index) => Origin::Merge(self.id(graph.id(block), index)),
            _ => Origin::Definition(value),
        }
    }

    fn id(&self, block: BlockId, index: usize) -> MergeId {
        MergeId::new(self.first[block.index()] as usize + index)
    }

    fn value(&self, origin: Origin<Value>) -> Value {
        match origin {
            Origin::Definition(value) => value,
            Origin::Merge(id) => self.values[id],
        }
    }

    /// The one value that this parameter ever holds, if there is only one and it may be pruned.
    pub(crate) fn only_value(&self, block: BlockId, index: usize) -> Option<Value> {
        let id = self.id(block, index);
        (!self.merges.is_needed(id)).then(|| self.value(self.merges.label(Origin::Merge(id))))
    }

    pub(crate) fn inputs(&self, block: BlockId, index: usize) -> impl Iterator<Item = Value> {
        let inputs = self.merges.inputs(self.id(block, index));
        inputs.iter().map(|&input| self.value(input))
    }

    /// Whether a loop header's parameter can come around the loop unchanged.
    pub(crate) fn can_survive_iteration(&self, header: BlockId, index: usize) -> bool {
        let start = self.id(header, index);
        let first_in_loop = self.id(header, 0);
        let mut seen: SmallVec<[MergeId; MOST_VISITS]> = smallvec![start];
        let mut next = 0;
        while let Some(&id) = seen.get(next) {
            next += 1;
            for &input in self.merges.inputs(id).iter().take(MOST_VISITS) {
                let Origin::Merge(source) = input else {
                    continue;
                };
                if source == start {
                    return true;
                }
                if source >= first_in_loop && seen.len() < MOST_VISITS && !seen.contains(&source) {
                    seen.push(source);
                }
            }
        }
        false
    }
}
