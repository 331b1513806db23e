//! Copies blocks onto some of the edges that enter them, for threading, rotation and peeling.
//!
//! Until [`finish`](Duplicator::finish), the function is not in SSA form: a use outside a copied
//! block still names the original value, and means whichever of its copies ran last.

use super::repair::{self, Instances};
use crate::clif::{self, Arguments, Guards, defining_block, for_each_use, targets};
use crate::flow::{BlockId, Graph};
use crate::opcodes::{Kind, View};
use crate::pass::Pass;
use crate::{Moves, Stop};
use cranelift_codegen::entity::{EntityRef, EntitySet};
use cranelift_codegen::ir::{Block, Function, Inst, InstructionData, Opcode, Value};
use rustc_hash::FxHashMap;

/// The instructions that a copy of `block` adds, unless it cannot be copied.
pub(super) fn copy_size(func: &Function, block: Block) -> Option<usize> {
    let mut size = 0;
    for view in (func.layout.block_insts(block)).map(|inst| View::of(&func.dfg, inst)) {
        // An embedder finds a patchable call by its position among the others.
        let is_patchable = matches!(*view.data, InstructionData::Call { func_ref, .. }
            if func.dfg.ext_funcs[func_ref].patchable);
        let is_unique = match view.opcode {
            Opcode::GetExceptionHandlerAddress | Opcode::StackSwitch => true,
            _ => view.data.exception_table().is_some() || is_patchable,
        };
        if is_unique || view.kind == Kind::Call && func.debug_tags.has(view.inst) {
            return None;
        }
        size += usize::from(view.kind != Kind::Constant) + targets(func, view.inst).len() / 4;
    }
    Some(size)
}

/// One edit of an instruction that was there before, so that it can be taken back.
enum Undo {
    Target(Inst, usize, Block, Arguments),
    Branch(Inst, InstructionData),
    /// It stood in front of the second.
    Moved(Inst, Inst),
}

pub(super) struct Duplicator {
    /// The values that a block other than their own uses.
    exported: EntitySet<Value>,
    /// Those that are used outside their loops.
    live_out: EntitySet<Value>,
    /// The values that must not pass through a new parameter: a Spectre guard's condition, what is
    /// computed from a guard, and what lowering must see the definition of.
    delicate: EntitySet<Value>,
    instances: Instances,
    added: Vec<Block>,
    undo: Vec<Undo>,
    report: (Moves, f64, usize),
}

impl Duplicator {
    /// Only `blocks` may be copied.
    pub(super) fn new(pass: &mut Pass, blocks: Vec<BlockId>) -> Result<Self, Stop> {
        let (func, graph, report) = (&pass.ctx.func, &pass.flow.graph, &pass.report);
        if let Some(counts) = pass
            .flow
            .counts
            .as_mut()
            .filter(|_| pass.rules.is_for_speed())
        {
            counts.update(graph);
        }
        let mut this = Self {
            exported: EntitySet::new(),
            live_out: EntitySet::new(),
            delicate: EntitySet::new(),
            instances: Instances::default(),
            added: Vec::new(),
            undo: Vec::new(),
            report: (report.moves, report.estimated_saving, report.remarks.len()),
        };
        let mut watched = EntitySet::with_capacity(func.dfg.num_values());
        for &block in &blocks {
            watched.extend(values_in(func, graph[block].block));
        }
        // A use is dominated by its definition.
        let mut is_reached = vec![false; graph.len()];
        blocks
            .iter()
            .for_each(|block| is_reached[block.index()] = true);
        for block in graph.blocks() {
            is_reached[block.index()] |= is_reached[graph[block].idom.index()];
            if is_reached[block.index()] {
                pass.meter.spend(graph[block].length as usize / 4)?;
                this.find_uses(func, graph, block, &watched);
            }
        }
        let mut guards = Guards::default();
        let exported = this.instances.uses.iter().map(|&(value, _)| value);
        (this.delicate).extend(exported.filter(|&value| guards.may_guard(&func.dfg, value)));
        Ok(this)
    }

    fn find_uses(
        &mut self,
        func: &Function,
        graph: &Graph,
        block: BlockId,
        watched: &EntitySet<Value>,
    ) {
        let dfg = &func.dfg;
        for inst in func.layout.block_insts(graph[block].block) {
            for_each_use(func, inst, |value, _| {
                let home = watched
                    .contains(value)
                    .then(|| defining_block(func, value))
                    .flatten();
                if let Some(home) = home
                    .map(|home| graph.id(home))
                    .filter(|&home| home != block)
                {
                    self.exported.insert(value);
                    self.instances.uses.push((value, inst));
                    if graph[home].innermost_loop != graph[block].innermost_loop {
                        self.live_out.insert(value);
                    }
                }
            });
            match dfg.insts[inst].opcode() {
                Opcode::SelectSpectreGuard => {
                    clif::visit_condition(dfg, dfg.inst_args(inst)[0], |part| {
                        self.delicate.insert(part)
                    });
                }
                opcode if clif::inspects_operands(opcode) => {
                    self.delicate.extend(dfg.inst_args(inst).iter().copied())
                }
                _ => {}
            }
        }
    }

    pub(super) fn is_live_out(&self, param: Value) -> bool {
        self.live_out.contains(param)
    }

    fn is_exported(&self, value: Value) -> bool {
        self.exported.contains(value)
    }

    /// Whether what `block` hands to other blocks may come from either of two copies.
    pub(super) fn may_copy(&self, func: &Function, block: Block) -> bool {
        !values_in(func, block).any(|value| {
            self.is_exported(value)
                && (self.delicate.contains(value) || func.dfg.value_type(value).is_dynamic_vector())
        })
    }

    fn retarget(&mut self, pass: &mut Pass, (branch, slot): (Inst, usize), to: Block) {
        let func = &mut pass.ctx.func;
        let (old, arguments) = clif::target(func, branch, slot);
        clif::set_target(func, branch, slot, to, &arguments);
        self.undo.push(Undo::Target(branch, slot, old, arguments));
        if let (Some(counts), Some(from)) = (&mut pass.flow.counts, func.layout.inst_block(branch))
        {
            counts.retarget(from, slot, to);
        }
    }

    /// Puts a block on an edge, and returns its jump.
    pub(super) fn split(&mut self, pass: &mut Pass, from: Block, slot: usize) -> Option<Inst> {
        let func = &mut pass.ctx.func;
        let branch = func.layout.last_inst(from)?;
        let (to, arguments) = clif::target(func, branch, slot);

        // The new block's jump takes these over, and so uses them outside their block.
        let mut guards = Guards::default();
        for value in arguments.iter().filter_map(|argument| argument.as_value()) {
            if defining_block(func, value) == Some(from) && self.exported.insert(value) {
                (self.delicate).extend(guards.may_guard(&func.dfg, value).then_some(value));
            }
        }
        self.undo.push(Undo::Target(branch, slot, to, arguments));
        let (block, jump) = clif::split_edge(func, (from, branch), slot);
        self.added.push(block);
        if let Some(counts) = &mut pass.flow.counts {
            counts.split(from, slot, block);
        }
        Some(jump)
    }

    /// Moves the work in `block` that `is_hoisted` accepts in front of `before`, which dominates it.
    /// It then needs no copy, and its users no parameter.
    pub(super) fn hoist(
        &mut self,
        func: &mut Function,
        block: Block,
        before: Inst,
        is_hoisted: impl Fn(&Function, View) -> bool,
    ) {
        let mut cursor = func.layout.first_inst(block);
        while let Some((inst, next)) = cursor.and_then(|at| Some((at, func.layout.next_inst(at)?)))
        {
            cursor = Some(next);
            let is_delicate = func
                .dfg
                .inst_results(inst)
                .iter()
                .any(|&value| self.delicate.contains(value));
            if !is_delicate && is_hoisted(func, View::of(&func.dfg, inst)) {
                func.layout.remove_inst(inst);
                func.layout.insert_inst(inst, before);
                self.undo.push(Undo::Moved(inst, next));
            }
        }
    }

    /// Copies `blocks`, and leads the `entries` of the first to its copy. Edges among the blocks
    /// lead to the copies, except those to the first.
    pub(super) fn copy(
        &mut self,
        pass: &mut Pass,
        blocks: &[Block],
        entries: &[(Inst, usize)],
    ) -> Vec<Block> {
        let func = &mut pass.ctx.func;
        let copies: Vec<Block> = (blocks.iter())
            .map(|&original| self.copy_block(func, original, blocks[0]))
            .collect();
        let pairs = || copies.iter().copied().zip(blocks.iter().copied());
        pass.hints.copies.extend(pairs());
        let insts = pairs().flat_map(|(copy, block)| {
            func.layout
                .block_insts(copy)
                .zip(func.layout.block_insts(block))
        });
        (pass.copied_loads)
            .extend(insts.filter(|&(_, inst)| func.dfg.insts[inst].opcode().can_load()));
        if let Some(counts) = &mut pass.flow.counts {
            let count = |&(branch, slot): &(Inst, usize)| {
                Some(counts.edge(func.layout.inst_block(branch)?, slot))
            };
            let entered = entries.iter().filter_map(count).sum();
            counts.duplicate(pairs(), entered);
        }
        for &entry in entries {
            self.retarget(pass, entry, copies[0]);
        }
        for &copy in &copies {
            let Some(branch) = pass.ctx.func.layout.last_inst(copy) else {
                continue;
            };
            for slot in 0..targets(&pass.ctx.func, branch).len() {
                let func = &pass.ctx.func;
                let to = targets(func, branch)[slot].block(&func.dfg.value_lists);
                if let Some(position @ 1..) = blocks.iter().position(|&block| block == to) {
                    self.retarget(pass, (branch, slot), copies[position]);
                }
            }
        }
        copies
    }

    fn copy_block(&mut self, func: &mut Function, original: Block, before: Block) -> Block {
        let block = func.dfg.make_block();
        func.layout.insert_block(block, before);
        if func.layout.is_cold(original) {
            func.layout.set_cold(block);
        }
        self.added.push(block);
        // A constant would turn into a parameter.
        if let Some(start) = (func.layout.entry_block()).and_then(|b| func.layout.first_inst(b)) {
            let exported = std::mem::take(&mut self.exported);
            self.hoist(func, original, start, |func, view| {
                view.kind == Kind::Constant && exported.contains(func.dfg.first_result(view.inst))
            });
            self.exported = exported;
        }
        let mut renamed = FxHashMap::default();
        for index in 0..func.dfg.num_block_params(original) {
            let param = func.dfg.block_params(original)[index];
            let ty = func.dfg.value_type(param);
            let copy = func.dfg.append_block_param(block, ty);
            self.rename(param, copy, &mut renamed);
        }
        let mut cursor = func.layout.first_inst(original);
        while let Some(inst) = cursor {
            let copy = copy_inst(func, inst, &renamed);
            func.layout.append_inst(copy, block);
            for (&old, &new) in
                (func.dfg.inst_results(inst).iter()).zip(func.dfg.inst_results(copy))
            {
                self.rename(old, new, &mut renamed);
            }
            cursor = func.layout.next_inst(inst);
        }
        block
    }

    fn rename(&mut self, old: Value, new: Value, renamed: &mut FxHashMap<Value, Value>) {
        renamed.insert(old, new);
        if self.is_exported(old) {
            self.instances.add(old, new);
        }
    }

    /// Turns the branch that ends `block` into a jump along `slot`, and returns it.
    pub(super) fn decide(&mut self, pass: &mut Pass, block: Block, slot: usize) -> Inst {
        let func = &mut pass.ctx.func;
        let branch = (func.layout.last_inst(block)).expect("a block in the graph has a terminator");
        let (to, arguments) = clif::target(func, branch, slot);
        let jump = clif::jump(func, to, &arguments);
        let old = std::mem::replace(&mut func.dfg.insts[branch], jump);
        self.undo.push(Undo::Branch(branch, old));
        pass.hints.decided.push((block, slot));
        if let Some(counts) = &mut pass.flow.counts {
            counts.decide(block, slot);
        }
        branch
    }

    /// Restores SSA form, or takes every edit back if that is more than the budget allows.
    pub(super) fn finish(mut self, pass: &mut Pass) -> Result<(), Stop> {
        if self.undo.is_empty() {
            return Ok(());
        }
        pass.forget_flow();
        let result = pass
            .refresh()
            .and_then(|()| repair::repair(pass, &mut self.instances, &self.added));
        match result {
            Ok(()) => {
                pass.may_have_dead_code |= !pass.awaits_egraph || !pass.hints.decided.is_empty();
                repair::remove_unreachable_blocks(pass);
            }
            Err(_) => self.take_back(pass),
        }
        result
    }

    fn take_back(self, pass: &mut Pass) {
        let func = &mut pass.ctx.func;
        for undo in self.undo.into_iter().rev() {
            match undo {
                Undo::Target(branch, slot, to, args) => {
                    clif::set_target(func, branch, slot, to, &args)
                }
                Undo::Branch(branch, data) => func.dfg.insts[branch] = data,
                Undo::Moved(inst, next) => {
                    func.layout.remove_inst(inst);
                    func.layout.insert_inst(inst, next);
                }
            }
        }
        for block in self.added {
            repair::remove_block(func, block);
        }
        let (report, remarks) = (&mut pass.report, self.report.2);
        (report.moves, report.estimated_saving) = (self.report.0, self.report.1);
        report.remarks.truncate(remarks);
        pass.hints.copies.clear();
        pass.hints.decided.clear();
        pass.forget_flow();
    }
}

fn values_in(func: &Function, block: Block) -> impl Iterator<Item = Value> {
    let results = (func.layout.block_insts(block)).flat_map(|inst| func.dfg.inst_results(inst));
    func.dfg.block_params(block).iter().chain(results).copied()
}

fn copy_inst(func: &mut Function, inst: Inst, renamed: &FxHashMap<Value, Value>) -> Inst {
    let dfg = &mut func.dfg;
    let copy = dfg.clone_inst(inst);
    if let InstructionData::BranchTable { table, .. } = &mut dfg.insts[copy] {
        let mut entries = dfg.jump_tables[*table].clone();
        for call in entries.all_branches_mut() {
            *call = call.deep_clone(&mut dfg.value_lists);
        }
        *table = dfg.jump_tables.push(entries);
    }
    dfg.map_inst_values(copy, |value| renamed.get(&value).copied().unwrap_or(value));
    if dfg.insts[inst].opcode().is_call() {
        for entry in dfg
            .user_stack_map_entries(inst)
            .unwrap_or_default()
            .to_vec()
        {
            dfg.append_user_stack_map_entry(copy, entry);
        }
    }
    clif::copy_location(func, inst, copy);
    copy
}
