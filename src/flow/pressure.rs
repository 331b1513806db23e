//! How many registers each loop keeps busy. Only loops that a move would enter are measured.
//!
//! A value that merely lives through a loop does not count: the allocator spills it outside.

use super::{Flow, LoopId};
use crate::clif::{definition, for_each_use};
use crate::cost::registers::WARM_SHARE;
use crate::cost::{RegisterClass, Target};
use crate::marks::Marks;
use crate::opcodes::Kind;
use crate::solver::{Exhausted, Meter};
use cranelift_codegen::entity::EntityRef;
use cranelift_codegen::ir::{Function, Value};

/// Larger loops are measured once, and from then on only count what the stage adds.
const LARGEST_REMEASURED: u32 = 256;

/// Indexed by register class.
type Registers = [u32; 2];

#[derive(Clone, Copy)]
struct Measurement {
    busy: Registers,
    is_small: bool,
    is_stale: bool,
}

#[derive(Default)]
pub(crate) struct Pressure {
    loops: Vec<Option<Measurement>>,
    /// How many of its uses are still to come, for each value that has been met.
    remaining: Marks<Value, u32>,
    invariant: Registers,
    live: Registers,
    peak: Registers,
}

impl Pressure {
    pub(crate) fn reset(&mut self, flow: &Flow) {
        self.loops.clear();
        self.loops.resize(flow.loops.len(), None);
    }

    /// Notes that a new value is held through the loop.
    pub(crate) fn hold(&mut self, id: LoopId, class: RegisterClass, count: u32) {
        if let Some(measurement) = &mut self.loops[id.index()] {
            measurement.busy[class as usize] += count;
            measurement.is_stale = measurement.is_small;
        }
    }

    /// The registers that are busy at the loop's tightest point. Above `limit` it matters whether
    /// earlier moves also freed some, so the loop is measured again.
    pub(crate) fn busy(
        &mut self,
        func: &Function,
        (flow, target): (&Flow, &Target),
        uses: &impl Fn(Value) -> u32,
        (id, class): (LoopId, RegisterClass),
        limit: u32,
        meter: &mut Meter,
    ) -> Result<u32, Exhausted> {
        let known = self.loops[id.index()];
        let usable = known.filter(|m| !m.is_stale || m.busy[class as usize] <= limit);
        let measurement = match usable {
            Some(measurement) => measurement,
            None => Measurement {
                busy: self.measure(func, (flow, target), uses, id, meter)?,
                is_small: (flow
                    .loops
                    .own_blocks(id)
                    .map(|block| flow.graph[block].length))
                .sum::<u32>()
                    <= LARGEST_REMEASURED,
                is_stale: false,
            },
        };
        self.loops[id.index()] = Some(measurement);
        Ok(measurement.busy[class as usize])
    }

    /// The registers that are busy in the loop, by class: a linear scan over its own warm blocks.
    pub(crate) fn measure(
        &mut self,
        func: &Function,
        (flow, target): (&Flow, &Target),
        uses: &impl Fn(Value) -> u32,
        id: LoopId,
        meter: &mut Meter,
    ) -> Result<Registers, Exhausted> {
        let (graph, header) = (&flow.graph, flow.loops[id].header);
        self.remaining.clear();
        (self.invariant, self.live, self.peak) = Default::default();
        for block in flow.loops.own_blocks(id) {
            let info = &graph[block];
            if info.innermost_loop.expand() != Some(id)
                || info.frequency < graph[header].frequency * WARM_SHARE
            {
                continue;
            }
            meter.spend(info.length as usize)?;
            self.define(func, uses, func.dfg.block_params(info.block));
            for inst in func.layout.block_insts(info.block) {
                if Kind::of_opcode(func.dfg.insts[inst].opcode()) == Kind::Constant {
                    self.remaining.insert(func.dfg.first_result(inst), 0);
                } else {
                    let scratch = target.scratch_registers(func.dfg.insts[inst].opcode());
                    self.peak[0] = self.peak[0].max(self.live[0] + scratch);
                    for_each_use(func, inst, |value, _| self.consume(func, flow, id, value));
                    self.define(func, uses, func.dfg.inst_results(inst));
                }
            }
        }
        Ok([0, 1].map(|class| self.invariant[class] + self.peak[class]))
    }

    fn define(&mut self, func: &Function, uses: &impl Fn(Value) -> u32, values: &[Value]) {
        for &value in values {
            if let remaining @ 1.. = uses(value) {
                let (class, count) = RegisterClass::of(func.dfg.value_type(value));
                let class = class as usize;
                self.remaining.insert(value, remaining);
                self.live[class] += count;
                self.peak[class] = self.peak[class].max(self.live[class]);
            }
        }
    }

    fn consume(&mut self, func: &Function, flow: &Flow, id: LoopId, value: Value) {
        let remaining = self.remaining.get(value);
        (self.remaining).insert(value, remaining.unwrap_or(0).saturating_sub(1));
        let registers = || RegisterClass::of(func.dfg.value_type(value));
        if remaining == Some(1) {
            let (class, count) = registers();
            self.live[class as usize] -= count;
        } else if remaining.is_none()
            && !is_constant(func, value)
            && !flow.defines_in(func, id, value)
        {
            let (class, count) = registers();
            self.invariant[class as usize] += count;
        }
    }
}

fn is_constant(func: &Function, value: Value) -> bool {
    let opcode = definition(&func.dfg, value).map(|inst| func.dfg.insts[inst].opcode());
    opcode.is_some_and(|opcode| Kind::of_opcode(opcode) == Kind::Constant)
}
