//! Restores SSA form after blocks have been copied: a value that is used outside them now has two
//! definitions, which meet in new block parameters.

use super::Editor;
use super::duplicate::Duplicate;
use crate::model::{BlockId, MOST_PARAMETERS, MergeId, Merges, Origin, uses_value};
use crate::solver::{Exhausted, Meter};
use cranelift_codegen::entity::EntityRef;
use cranelift_codegen::ir::{Inst, Value};
use rustc_hash::{FxHashMap, FxHashSet};

/// The most blocks and uses that one repair may touch, since it cannot be interrupted.
const MOST_WORK: usize = 2048;

impl Editor<'_> {
    /// The values that are used outside the blocks, unless repairing them is unwise or too much.
    pub(super) fn find_escapes(
        &self,
        duplicate: &Duplicate,
        meter: &mut Meter,
    ) -> Result<Option<Vec<Value>>, Exhausted> {
        let (func, model) = (&*self.func, &*self.model);
        let (mut escapes, mut work) = (Vec::new(), 0);
        for &home in &duplicate.originals {
            let block = model.graph[home].block;
            let results = func
                .layout
                .block_insts(block)
                .flat_map(|i| func.dfg.inst_results(i));
            for &value in func.dfg.block_params(block).iter().chain(results) {
                let users = self.outside_users(duplicate, value);
                if users.is_empty() {
                    continue;
                }
                let live = self.live_blocks(&users, [home; 2], MOST_WORK);
                let edges = live.iter().map(|&b| model.graph.predecessors(b).len());
                let steps = users.len() + edges.sum::<usize>();
                meter.spend(4 * steps)?;
                work += steps;
                let is_crowded = |&b: &BlockId| {
                    func.dfg.num_block_params(model.graph[b].block) >= MOST_PARAMETERS
                };
                if work > MOST_WORK
                    || live.iter().any(is_crowded)
                    || model.values[value].traits.is_guarded
                    || model.must_stay_visible(func, value)
                    || func.dfg.value_type(value).is_dynamic_vector()
                {
                    return Ok(None);
                }
                escapes.push(value);
            }
        }
        Ok(Some(escapes))
    }

    fn outside_users(&self, duplicate: &Duplicate, value: Value) -> Vec<(Inst, BlockId)> {
        let users = self.model.values.users(value);
        let placed =
            users.filter_map(|user| Some((user, self.model.graph.block_of(self.func, user)?)));
        let mut outside: Vec<_> = placed
            .filter(|&(_, block)| duplicate.position(block).is_none())
            .collect();
        outside.sort_unstable();
        outside.dedup();
        outside.retain(|&(user, _)| uses_value(self.func, user, value));
        outside
    }

    /// The blocks that a value must enter on its way from `homes` to `users`, or more than `limit`.
    fn live_blocks(
        &self,
        users: &[(Inst, BlockId)],
        homes: [BlockId; 2],
        limit: usize,
    ) -> Vec<BlockId> {
        let graph = &self.model.graph;
        let mut seen: FxHashSet<BlockId> = homes.into_iter().collect();
        let blocks = users.iter().map(|&(_, block)| block);
        let mut live: Vec<BlockId> = blocks.filter(|&block| seen.insert(block)).collect();
        let mut next = 0;
        while let Some(&block) = live.get(next).filter(|_| live.len() <= limit) {
            next += 1;
            let predecessors = graph.predecessors(block).iter().map(|&e| graph[e].from);
            live.extend(predecessors.filter(|&from| seen.insert(from)));
        }
        live
    }

    pub(super) fn repair(&mut self, duplicate: &Duplicate, value: Value) {
        let definitions = [value, duplicate.values[&value]];
        let homes = definitions.map(|definition| self.model.values[definition].block);
        let users = self.outside_users(duplicate, value);
        let mut live = self.live_blocks(&users, homes, usize::MAX);
        let graph = &self.model.graph;
        live.sort_unstable_by_key(|&block| (graph[block].order, block));
        let entries = live.iter().enumerate();
        let origins: FxHashMap<BlockId, Origin<Value>> = entries
            .map(|(index, &block)| (block, Origin::Merge(MergeId::new(index))))
            .chain(homes.into_iter().zip(definitions.map(Origin::Definition)))
            .collect();
        let mut merges = Merges::default();
        for &block in &live {
            merges.add(
                graph
                    .predecessors(block)
                    .iter()
                    .map(|&edge| origins[&graph[edge].from]),
            );
        }
        let is_resolved = merges.resolve(&mut Meter::unlimited()).is_ok();
        debug_assert!(is_resolved);

        let params: Vec<Value> = (merges.ids().zip(&live))
            .map(|(id, &block)| {
                if merges.is_needed(id) {
                    self.add_param(block, value)
                } else {
                    value
                }
            })
            .collect();
        let value_of = |origin| match merges.label(origin) {
            Origin::Definition(definition) => definition,
            Origin::Merge(id) => params[id.index()],
        };
        for (user, block) in users {
            let new = value_of(origins[&block]);
            self.map_uses(user, |used| if used == value { new } else { used });
        }
        for id in merges.ids().filter(|&id| merges.is_needed(id)) {
            for (position, &input) in merges.inputs(id).iter().enumerate() {
                self.append_arguments(live[id.index()], position, &[value_of(input)]);
            }
        }
    }
}
