//! How many registers each loop keeps busy. Only loops that a move would enter are measured.
//!
//! A value that merely lives through a loop does not count: the allocator spills it outside.

use super::{Flow, LoopId};
use crate::clif::{definition, for_each_use};
use crate::cost::RegisterClass;
use crate::cost::registers::WARM_SHARE;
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
    size: u32,
    is_stale: bool,
}

#[derive(Default)]
pub(crate) struct Pressure {
    loops: Vec<Option<Measurement>>,
    /// By value: the measurement that last met it, and how many of its uses are still to come.
    seen: Vec<(u64, u32)>,
    stamp: u64,
    invariant: Registers,
    live: Registers,
    peak: Registers,
}

impl Pressure {
    pub(crate) fn reset(&mut self, flow: &Flow) {
        self.loops.clear();
        self.loops.resize(flow.loops.len(), None);
    }

    /// The registers that are busy in one loop, by class.
    pub(crate) fn of_one(
        &mut self,
        func: &Function,
        flow: &Flow,
        uses: &impl Fn(Value) -> u32,
        id: LoopId,
        meter: &mut Meter,
    ) -> Result<Registers, Exhausted> {
        Ok(self.measure(func, flow, uses, id, meter)?.busy)
    }

    /// Notes that a new value is held through the loop.
    pub(crate) fn hold(&mut self, id: LoopId, class: RegisterClass, count: u32) {
        if let Some(measurement) = &mut self.loops[id.index()] {
            measurement.busy[class as usize] += count;
            measurement.is_stale = measurement.size <= LARGEST_REMEASURED;
        }
    }

    /// The registers that are busy at the loop's tightest point. Above `limit` it matters whether
    /// earlier moves also freed some, so the loop is measured again.
    pub(crate) fn busy(
        &mut self,
        func: &Function,
        flow: &Flow,
        uses: &impl Fn(Value) -> u32,
        (id, class): (LoopId, RegisterClass),
        limit: u32,
        meter: &mut Meter,
    ) -> Result<u32, Exhausted> {
        let known = self.loops[id.index()];
        let usable = known.filter(|m| !m.is_stale || m.busy[class as usize] <= limit);
        let measurement = match usable {
            Some(measurement) => measurement,
            None => self.measure(func, flow, uses, id, meter)?,
        };
        self.loops[id.index()] = Some(measurement);
        Ok(measurement.busy[class as usize])
    }

    /// A linear scan over the loop's own warm blocks.
    fn measure(
        &mut self,
        func: &Function,
        flow: &Flow,
        uses: &impl Fn(Value) -> u32,
        id: LoopId,
        meter: &mut Meter,
    ) -> Result<Measurement, Exhausted> {
        let (graph, header) = (&flow.graph, flow.loops[id].header);
        self.stamp += 1;
        if self.seen.len() < func.dfg.num_values() {
            self.seen.resize(func.dfg.num_values(), (0, 0));
        }
        (self.invariant, self.live, self.peak) = Default::default();
        let mut size = 0;
        for block in std::iter::once(header).chain(flow.loops.members(Some(id))) {
            let info = &graph[block];
            size += 1;
            if info.innermost_loop.expand() != Some(id)
                || info.frequency < graph[header].frequency * WARM_SHARE
            {
                continue;
            }
            meter.spend(info.length as usize)?;
            size += info.length;
            self.define(func, uses, func.dfg.block_params(info.block));
            for inst in func.layout.block_insts(info.block) {
                for_each_use(func, inst, |value, _| self.consume(func, flow, id, value));
                self.define(func, uses, func.dfg.inst_results(inst));
            }
        }
        Ok(Measurement {
            busy: [0, 1].map(|class| self.invariant[class] + self.peak[class]),
            size,
            is_stale: false,
        })
    }

    fn define(&mut self, func: &Function, uses: &impl Fn(Value) -> u32, values: &[Value]) {
        for &value in values {
            if !is_constant(func, value) && uses(value) > 0 {
                let (class, count) = RegisterClass::of(func.dfg.value_type(value));
                let class = class as usize;
                self.seen[value.index()] = (self.stamp, uses(value));
                self.live[class] += count;
                self.peak[class] = self.peak[class].max(self.live[class]);
            }
        }
    }

    fn consume(&mut self, func: &Function, flow: &Flow, id: LoopId, value: Value) {
        let (class, count) = RegisterClass::of(func.dfg.value_type(value));
        let (stamp, remaining) = &mut self.seen[value.index()];
        if *stamp != self.stamp {
            (*stamp, *remaining) = (self.stamp, 0);
            if !is_constant(func, value) && !flow.defines_in(func, id, value) {
                self.invariant[class as usize] += count;
            }
        } else if *remaining > 0 {
            *remaining -= 1;
            if *remaining == 0 {
                self.live[class as usize] -= count;
            }
        }
    }
}

fn is_constant(func: &Function, value: Value) -> bool {
    let opcode = definition(&func.dfg, value).map(|inst| func.dfg.insts[inst].opcode());
    opcode.is_some_and(|opcode| Kind::of_opcode(opcode) == Kind::Constant)
}
