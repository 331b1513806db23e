//! An innermost loop in which one cheap instruction is felt, and the registers that it has to spare.

use crate::clif::{Guards, for_each_use};
use crate::cost::RegisterClass;
use crate::cost::instructions::ACCESS;
use crate::cost::registers::SLACK;
use crate::flow::{BlockId, EdgeId, Flow, LoopId, Pressure};
use crate::pass::Pass;
use crate::solver::Exhausted;
use crate::{Stop, Technique};
use cranelift_codegen::ir::{Inst, Opcode, Value};
use rustc_hash::FxHashMap;

#[derive(Clone, Copy)]
pub(super) struct Uses {
    pub(super) count: u32,
    pub(super) last: Inst,
}

pub(super) struct SmallLoop<'a> {
    pressure: &'a mut Pressure,
    pub(super) id: LoopId,
    /// The only way in.
    pub(super) entry: EdgeId,
    /// In reverse postorder.
    pub(super) insts: Vec<(Inst, BlockId)>,
    has_spectre_guard: bool,
    /// Those inside the loop. They are counted on first demand.
    uses: FxHashMap<Value, Uses>,
    /// By class. They are measured on first demand.
    spare: Option<[u32; 2]>,
}

impl SmallLoop<'_> {
    /// Calls `visit` with each such loop, if `technique` is allowed. None of them has a call.
    pub(super) fn for_each(
        pass: &mut Pass,
        pressure: &mut Pressure,
        technique: Technique,
        mut visit: impl FnMut(&mut Pass, &mut SmallLoop) -> Result<(), Exhausted>,
    ) -> Result<(), Stop> {
        if !(pass.rules.allows(technique) && pass.rules.is_for_speed() && pass.rules.speculates) {
            return Ok(());
        }
        pass.weigh()?;
        let mut insts = Vec::new();
        for id in pass.flow.loops.inner_first() {
            let Some(entry) = only_entry(pass, id) else {
                continue;
            };
            let (func, Flow { graph, loops, .. }) = (&pass.ctx.func, &*pass.flow);
            pass.meter.spend(loops[id].length as usize / 2)?;
            insts.clear();
            for block in loops.own_blocks(id) {
                insts.extend(
                    func.layout
                        .block_insts(graph[block].block)
                        .map(|inst| (inst, block)),
                );
            }
            let opcodes = || insts.iter().map(|&(inst, _)| func.dfg.insts[inst].opcode());
            if !opcodes().any(Opcode::is_call) {
                let mut this = SmallLoop {
                    pressure,
                    id,
                    entry,
                    has_spectre_guard: opcodes().any(|opcode| opcode == Opcode::SelectSpectreGuard),
                    insts,
                    uses: FxHashMap::default(),
                    spare: None,
                };
                visit(pass, &mut this)?;
                insts = this.insts;
            }
        }
        Ok(())
    }

    pub(super) fn uses(&mut self, pass: &Pass, value: Value) -> Option<Uses> {
        self.count_uses(pass);
        self.uses.get(&value).copied()
    }

    fn count_uses(&mut self, pass: &Pass) {
        if self.uses.is_empty() {
            for &(last, _) in &self.insts {
                for_each_use(&pass.ctx.func, last, |value, _| {
                    let count = self.uses.get(&value).map_or(0, |uses| uses.count) + 1;
                    self.uses.insert(value, Uses { count, last });
                });
            }
        }
    }

    /// Takes a register for `value` all through the loop, if one is free.
    pub(super) fn take_register(
        &mut self,
        pass: &mut Pass,
        value: Value,
    ) -> Result<bool, Exhausted> {
        let (class, count) = RegisterClass::of(pass.ctx.func.dfg.value_type(value));
        let mut spare = match self.spare {
            Some(spare) => spare,
            None => self.measure(pass)?,
        };
        let left = spare[class as usize].checked_sub(count);
        spare[class as usize] = left.unwrap_or(0);
        self.spare = Some(spare);
        Ok(pass
            .rules
            .noise
            .decide(left.is_some() || !pass.rules.weighs_lifetimes, 2))
    }

    fn measure(&mut self, pass: &mut Pass) -> Result<[u32; 2], Exhausted> {
        self.count_uses(pass);
        let uses = |value| self.uses.get(&value).map_or(0, |uses| uses.count);
        let (func, flow, mut spare) = (&pass.ctx.func, &*pass.flow, [0; 2]);
        let busy = self.pressure.measure(
            func,
            (flow, pass.rules.target),
            &uses,
            self.id,
            &mut pass.meter,
        )?;
        for class in [RegisterClass::Integer, RegisterClass::Float] {
            let taken = busy[class as usize] + SLACK;
            spare[class as usize] = pass.rules.target.registers(class).saturating_sub(taken);
        }
        Ok(spare)
    }

    /// The branch in front of which work runs once for each entry.
    pub(super) fn preheader_end(&self, flow: &Flow) -> Inst {
        flow.graph.branch(self.entry).0
    }

    /// Whether any of `values` may be computed from a Spectre guard, or feed one in the loop.
    pub(super) fn meets_guard(&self, pass: &Pass, values: &[Value]) -> bool {
        let (dfg, mut guards) = (&pass.ctx.func.dfg, Guards::default());
        self.has_spectre_guard || values.iter().any(|&value| guards.may_guard(dfg, value))
    }
}

fn only_entry(pass: &Pass, id: LoopId) -> Option<EdgeId> {
    let Flow { graph, loops, .. } = &*pass.flow;
    let this = &loops[id];
    let is_suited = loops.is_innermost(id)
        && this.is_natural
        && !graph[this.header].is_cold
        && pass.rules.is_felt(ACCESS, this.work);
    let mut entries = loops.entries(graph, id).take_while(|_| is_suited);
    let entry = entries.next().filter(|_| entries.next().is_none())?;
    let from = &graph[graph[entry].from];
    let is_call = pass.ctx.func.dfg.insts[from.terminator].opcode().is_call();
    (from.innermost_loop == this.parent && !is_call).then_some(entry)
}
