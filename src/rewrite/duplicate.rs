//! Rotates or peels a loop: copies its header, or all of it, onto the edges that enter it.

use super::Editor;
use crate::model::{BlockId, EdgeId, LoopId, targets};
use crate::plan::{Request, Reshaping};
use crate::solver::{Exhausted, Meter};
use cranelift_codegen::ir::{Block, Inst, InstructionData, Opcode, Value};
use rustc_hash::FxHashMap;

/// Blocks in reverse postorder, the header first, with their copies once those are made.
#[derive(Default)]
pub(super) struct Duplicate {
    pub(super) originals: Vec<BlockId>,
    pub(super) copies: Vec<BlockId>,
    pub(super) values: FxHashMap<Value, Value>,
}

impl Duplicate {
    pub(super) fn position(&self, block: BlockId) -> Option<usize> {
        self.originals
            .iter()
            .position(|&original| original == block)
    }
}

impl Editor<'_> {
    /// Grants `request` if that is possible and adds at most `room` instructions. Appends each new
    /// block to `copies`, with the one that it copies.
    pub(crate) fn reshape(
        &mut self,
        request: Request,
        room: u32,
        copies: &mut Vec<(Block, Block)>,
        meter: &mut Meter,
    ) -> Result<(), Exhausted> {
        let limit = request.size_limit().min(room);
        meter.spend(2 * limit as usize)?;
        let Some(originals) = self.blocks_to_copy(request, limit) else {
            return Ok(());
        };
        let mut duplicate = Duplicate {
            originals,
            ..Duplicate::default()
        };
        let Some(escapes) = self.find_escapes(&duplicate, meter)? else {
            return Ok(());
        };
        self.copy_blocks(&mut duplicate, request.id);
        self.connect(&duplicate, request.id);
        for value in escapes {
            self.repair(&duplicate, value);
        }
        match request.reshaping {
            Reshaping::Rotate => self.moves.rotated_loops += 1,
            Reshaping::Peel => self.moves.peeled_loops += 1,
        }
        let pairs = duplicate.copies.iter().zip(&duplicate.originals);
        let graph = &self.model.graph;
        let first = copies.len();
        copies.extend(pairs.map(|(&a, &b)| (graph[a].block, graph[b].block)));
        // Only the first copy heads no loop where its original does.
        for &(copy, original) in &copies[first + 1..] {
            if self.scratch.exposed_polls.contains(original) {
                self.scratch.exposed_polls.insert(copy);
            }
        }
        Ok(())
    }

    fn blocks_to_copy(&self, request: Request, limit: u32) -> Option<Vec<BlockId>> {
        let (graph, loops) = (&self.model.graph, &self.model.loops);
        let mut blocks = vec![loops[request.id].header];
        let (mut size, mut next) = (0, 0);
        while let Some(&block) = blocks.get(next) {
            next += 1;
            size += graph[block].size + graph.successors(block).len() as u32 / 2;
            if size > limit || !self.may_copy(block) {
                return None;
            }
            for to in graph.successors(block).map(|edge| graph[edge].to) {
                let is_wanted =
                    request.reshaping == Reshaping::Peel && loops.contains(graph, request.id, to);
                if is_wanted && !blocks.contains(&to) {
                    blocks.push(to);
                }
            }
        }
        blocks.sort_unstable_by_key(|&block| (graph[block].order, block));
        if request.reshaping == Reshaping::Rotate {
            blocks.extend(
                self.short_way_on(request.id, limit - size)
                    .unwrap_or_default(),
            );
        }
        Some(blocks)
    }

    /// The blocks from an inner loop's exit to the outer loop's back edge, if they are few and
    /// straight. Lowering puts them behind the inner loop, so without a copy of their own the
    /// copied test would have to jump over that loop, which a tight outer loop feels.
    fn short_way_on(&self, id: LoopId, mut room: u32) -> Option<Vec<BlockId>> {
        let (graph, loops) = (&self.model.graph, &self.model.loops);
        let outer = loops[id].parent.expand()?;
        let targets = |block| graph.successors(block).map(|edge| graph[edge].to);
        let mut block = targets(loops[id].header).find(|&to| !loops.contains(graph, id, to))?;
        let mut way = Vec::new();
        loop {
            room = room.checked_sub(graph[block].size + targets(block).len() as u32 / 2)?;
            let is_plain = graph.predecessors(block).len() == 1
                && graph[block].innermost_loop.expand() == Some(outer);
            if !is_plain || !self.may_copy(block) {
                return None;
            }
            way.push(block);
            if targets(block).any(|to| to == loops[outer].header) {
                return Some(way);
            }
            block = targets(block)
                .next()
                .filter(|_| targets(block).len() == 1)?;
        }
    }

    fn may_copy(&self, block: BlockId) -> bool {
        let mut insts = self.func.layout.block_insts(self.model.graph[block].block);
        insts.all(|inst| {
            let data = &self.func.dfg.insts[inst];
            // An embedder finds a patchable call by its position among the others.
            let is_patchable = matches!(*data, InstructionData::Call { func_ref, .. }
                if self.func.dfg.ext_funcs[func_ref].patchable);
            data.exception_table().is_none()
                && !is_patchable
                && !matches!(
                    data.opcode(),
                    Opcode::GetExceptionHandlerAddress | Opcode::StackSwitch
                )
                && !self.func.debug_tags.has(inst)
        })
    }

    fn copy_blocks(&mut self, duplicate: &mut Duplicate, id: LoopId) {
        let header = self.model.graph[duplicate.originals[0]].clone();
        let around = self.model.loops[id].parent;
        for &original in &duplicate.originals {
            let source = self.model.graph[original].clone();
            let block = self.func.dfg.make_block();
            self.func.layout.insert_block(block, header.block);
            if self.func.layout.is_cold(source.block) {
                self.func.layout.set_cold(block);
            }
            let (graph, order) = (&mut self.model.graph, header.order.just_before());
            let copy = graph.add_block(self.func, block, source.terminator, order, header.idom);
            graph[copy].innermost_loop = around;
            duplicate.copies.push(copy);
            for index in 0..self.func.dfg.num_block_params(source.block) {
                let param = self.func.dfg.block_params(source.block)[index];
                duplicate.values.insert(param, self.add_param(copy, param));
            }
            let mut cursor = self.func.layout.first_inst(source.block);
            while let Some(inst) = cursor {
                self.model.graph[copy].terminator =
                    self.copy_inst(inst, block, &mut duplicate.values);
                cursor = self.func.layout.next_inst(inst);
            }
        }
    }

    fn copy_inst(
        &mut self,
        inst: Inst,
        block: Block,
        values: &mut FxHashMap<Value, Value>,
    ) -> Inst {
        let dfg = &mut self.func.dfg;
        let copy = dfg.clone_inst(inst);
        if let InstructionData::BranchTable { table, .. } = &mut dfg.insts[copy] {
            let mut entries = dfg.jump_tables[*table].clone();
            for call in entries.all_branches_mut() {
                *call = call.deep_clone(&mut dfg.value_lists);
            }
            *table = dfg.jump_tables.push(entries);
        }
        dfg.map_inst_values(copy, |value| values.get(&value).copied().unwrap_or(value));
        let results = dfg.inst_results(inst).iter().zip(dfg.inst_results(copy));
        values.extend(results.map(|(&result, &copied)| (result, copied)));
        for entry in dfg
            .user_stack_map_entries(inst)
            .unwrap_or_default()
            .to_vec()
        {
            dfg.append_user_stack_map_entry(copy, entry);
        }
        // Outside its loop a copied poll would pass for an ordinary load, and skip an iteration's read.
        let is_poll = self
            .model
            .polled_loop(self.func, self.rules, inst)
            .is_some();
        if is_poll || self.model.pinned.contains(&inst) {
            self.model.pinned.insert(copy);
        }
        self.func.layout.append_inst(copy, block);
        self.copy_location(inst, copy);
        self.adopt(copy);
        copy
    }

    /// Leads the loop's entries to the copies, and the copies to each other.
    fn connect(&mut self, duplicate: &Duplicate, id: LoopId) {
        let header = duplicate.originals[0];
        let (graph, loops) = (&self.model.graph, &self.model.loops);
        let (back, entries): (Vec<EdgeId>, Vec<EdgeId>) = (graph.predecessors(header).iter())
            .partition(|&&edge| loops.contains(graph, id, graph[edge].from));
        let entered: f64 = entries.iter().map(|&edge| graph[edge].frequency).sum();
        let share = (entered / graph[header].frequency.max(f64::MIN_POSITIVE)).min(1.0);
        for &edge in &entries {
            self.set_edge(edge, duplicate.copies[0], &self.arguments(edge));
        }
        self.model.graph.set_predecessors(header, &back);
        self.model
            .graph
            .set_predecessors(duplicate.copies[0], &entries);
        for (&original, &copy) in duplicate.originals.iter().zip(&duplicate.copies) {
            self.retarget(duplicate, copy);
            let graph = &mut self.model.graph;
            graph.add_successors(self.func, copy);
            graph[copy].frequency = graph[original].frequency * share;
            graph[original].frequency *= 1.0 - share;
            for (old, new) in graph.successors(original).zip(graph.successors(copy)) {
                graph[new].frequency = graph[old].frequency * share;
                graph[old].frequency *= 1.0 - share;
                self.steps += graph.add_predecessor(new) / 16;
            }
        }
    }

    fn retarget(&mut self, duplicate: &Duplicate, copy: BlockId) {
        let branch = self.model.graph[copy].terminator;
        for slot in 0..targets(self.func, branch).len() {
            let (call, pool) = (targets(self.func, branch)[slot], &self.func.dfg.value_lists);
            if let Some(position @ 1..) = duplicate.position(self.model.graph.id(call.block(pool)))
            {
                let arguments: super::edges::Arguments = call.args(pool).collect();
                let to = self.model.graph[duplicate.copies[position]].block;
                self.set_target(branch, slot, to, &arguments);
            }
        }
    }
}
