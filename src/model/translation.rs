//! A cheap test for a twin on the other side of a block parameter.

use super::{Fingerprint, Model};
use crate::clif::{MOST_PARAMETERS, definition};
use crate::flow::{BlockId, EdgeId};
use crate::opcodes::Kind;
use cranelift_codegen::ir::{Function, Inst};
use smallvec::SmallVec;

/// How deep into an expression, and over how many edges, the test looks.
const MOST_DEPTH: u32 = 5;
const MOST_EDGES: usize = 4;

impl Model {
    /// A join, and the block of an instruction that seems to compute `inst` for a way into it.
    pub(crate) fn translated_twin(
        &self,
        func: &Function,
        inst: Inst,
    ) -> Option<(BlockId, BlockId)> {
        let join = self.latest_join(func, inst, MOST_DEPTH)?;
        if func.dfg.num_block_params(self.flow.graph[join].block) >= MOST_PARAMETERS {
            return None;
        }
        let mut edges = self.flow.graph.predecessors(join).iter().take(MOST_EDGES);
        edges.find_map(|&edge| {
            let fingerprint = self.translated_fingerprint(func, inst, edge, MOST_DEPTH)?;
            let mut twins = self.twins.get(fingerprint).filter(|&twin| twin != inst);
            Some((
                join,
                twins.find_map(|twin| self.flow.graph.block_of(func, twin))?,
            ))
        })
    }

    /// The last block whose parameter `inst` is computed from.
    fn latest_join(&self, func: &Function, inst: Inst, depth: u32) -> Option<BlockId> {
        let operands = func.dfg.inst_args(inst).iter();
        let followers = operands.filter(|&&operand| self.values[operand].traits.follows_param);
        let joins = followers.filter_map(|&operand| match definition(&func.dfg, operand) {
            None => Some(self.values[operand].block),
            Some(inner) => self.latest_join(func, inner, depth.checked_sub(1)?),
        });
        joins.max_by_key(|&join| self.flow.graph[join].order)
    }

    fn translated_fingerprint(
        &self,
        func: &Function,
        inst: Inst,
        edge: EdgeId,
        depth: u32,
    ) -> Option<Fingerprint> {
        let dfg = &func.dfg;
        let mut operands = SmallVec::<[Fingerprint; 4]>::new();
        for &operand in dfg.inst_args(inst) {
            let traits = self.values[operand].traits;
            operands.push(match definition(dfg, operand) {
                _ if !traits.follows_param => traits.fingerprint,
                None => {
                    let argument = self.flow.graph.translate(func, edge, operand)?;
                    self.values[argument].traits.fingerprint
                }
                Some(inner) if depth > 0 && Kind::of(dfg, &dfg.insts[inner]).is_pure() => {
                    self.translated_fingerprint(func, inner, edge, depth - 1)?
                }
                Some(_) => traits.fingerprint,
            });
        }
        Some(Fingerprint::of(&dfg.insts[inst], operands))
    }
}
