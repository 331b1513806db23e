//! Removes block parameters that hold only one value, or that nothing needs.

use super::Editor;
use super::edges::Arguments;
use super::replace::Derivation;
use crate::model::{BlockId, Graph, Role};
use crate::solver::{Exhausted, Meter};
use cranelift_codegen::entity::EntityRef;
use cranelift_codegen::ir::{Value, ValueDef};
use smallvec::SmallVec;

impl Editor<'_> {
    /// Replaces each redundant parameter by its only value. The model must be freshly built.
    pub(crate) fn prune_redundant_params(&mut self, meter: &mut Meter) -> Result<(), Exhausted> {
        let redundant = std::mem::take(&mut self.model.redundant_params);
        let uses = redundant
            .iter()
            .map(|&(param, _)| self.model.values[param].uses());
        meter.spend(uses.map(|uses| 2 + uses as usize).sum())?;
        let mut rest = &redundant[..];
        while let Some(&(first, _)) = rest.first() {
            let block = self.func.dfg.value_def(first).unwrap_block();
            let is_here = |&&(param, _): &&(Value, Value)| {
                self.func.dfg.value_def(param).unwrap_block() == block
            };
            let (here, later) = rest.split_at(rest.iter().take_while(is_here).count());
            let mut doomed = here.iter().map(|&(param, _)| param).peekable();
            let id = self.model.graph.id(block);
            self.remove_params(id, |_, param| doomed.next_if_eq(&param).is_some());
            rest = later;
        }
        for &(param, only) in &redundant {
            if self.model.values[param].uses() > 0 || self.func.dfg.values_labels.is_some() {
                self.will_replace(param, only);
            }
        }
        self.replace_queued(Derivation::New);
        self.scratch.users.clear();
        // The pruned parameters themselves are no sign of others that have died.
        let may_have_dead_params = self.model.may_have_dead_params;
        self.sweep();
        self.model.may_have_dead_params = may_have_dead_params;
        self.moves.pruned_parameters += redundant.len() as u32;
        self.model.redundant_params = redundant;
        Ok(())
    }

    /// Removes the parameters from `first` on that no instruction needs, through any chain of other
    /// parameters: lowering would still compute their arguments. Those from `own` on are the
    /// stage's, and do not count as pruned.
    pub(crate) fn remove_dead_params(
        &mut self,
        first: Value,
        own: Value,
        meter: &mut Meter,
    ) -> Result<(), Exhausted> {
        loop {
            let removed = self.moves.removed;
            for block in self.find_dead_params(first, meter)? {
                let mut pruned = 0;
                self.remove_params(block, |editor, param| {
                    let is_dead = !editor.scratch.is_needed[param.index()];
                    pruned += u32::from(is_dead && param < own);
                    is_dead
                });
                self.moves.pruned_parameters += pruned;
            }
            self.sweep();
            // Work that went with them may have been the last to need another.
            if self.moves.removed == removed {
                return Ok(());
            }
        }
    }

    /// Marks the needed parameters, and returns the blocks that have others.
    fn find_dead_params(
        &mut self,
        first: Value,
        meter: &mut Meter,
    ) -> Result<Vec<BlockId>, Exhausted> {
        let (func, model) = (&*self.func, &*self.model);
        let is_needed = &mut self.scratch.is_needed;
        is_needed.resize(is_needed.len().max(func.dfg.num_values()), false);
        let params = |block: BlockId| func.dfg.block_params(model.graph[block].block);
        let mut doubtful = Vec::new();
        for block in model.graph.blocks() {
            meter.spend(params(block).len() / 4)?;
            for &param in params(block) {
                is_needed[param.index()] =
                    block == Graph::ENTRY || param < first || model.values[param].operand_uses > 0;
            }
            if params(block).iter().any(|param| !is_needed[param.index()]) {
                doubtful.push(block);
            }
        }
        if doubtful.is_empty() {
            return Ok(doubtful);
        }
        let all = model.graph.blocks().flat_map(params).copied();
        let mut stack: Vec<Value> = all.filter(|param| is_needed[param.index()]).collect();
        while let Some(param) = stack.pop() {
            let block = model.values[param].block;
            let edges = model.graph.predecessors(block);
            // An argument is reached only by passing those before it.
            meter.spend(edges.len() * (1 + params(block).len() / 128))?;
            for argument in edges
                .iter()
                .filter_map(|&e| model.translate(func, e, param))
            {
                if matches!(func.dfg.value_def(argument), ValueDef::Param(..))
                    && !std::mem::replace(&mut is_needed[argument.index()], true)
                {
                    stack.push(argument);
                }
            }
        }
        doubtful.retain(|&block| params(block).iter().any(|param| !is_needed[param.index()]));
        Ok(doubtful)
    }

    /// Removes the chosen parameters with their arguments.
    fn remove_params(&mut self, block: BlockId, mut is_doomed: impl FnMut(&Self, Value) -> bool) {
        let raw = self.model.graph[block].block;
        let params = self.func.dfg.block_params(raw).iter();
        let fates: SmallVec<[(Value, bool); 16]> =
            params.map(|&p| (p, is_doomed(self, p))).collect();
        for position in 0..self.model.graph.predecessors(block).len() {
            let edge = self.model.graph.predecessors(block)[position];
            let mut kept = Arguments::new();
            for (argument, &(_, is_doomed)) in self.arguments(edge).into_iter().zip(&fates) {
                if !is_doomed {
                    kept.push(argument);
                } else if let Some(value) = argument.as_value() {
                    self.model.values.drop_use(value, Role::Argument);
                    self.scratch.orphans.push(value);
                }
            }
            self.set_edge(edge, block, &kept);
        }
        let mut old = self.func.dfg.detach_block_params(raw);
        old.clear(&mut self.func.dfg.value_lists);
        for &(param, _) in fates.iter().filter(|(_, is_doomed)| !is_doomed) {
            self.func.dfg.attach_block_param(raw, param);
        }
    }
}
