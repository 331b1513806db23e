//! The paper's node costs: what holding a value costs in registers, moves and spills.

use super::PlanContext;
use super::pricing::Pricing;
use super::region::{Point, Site};
use crate::cost::RegisterClass;
use crate::cost::registers::{
    CALL_SPILLS, CARRIED_SPILLS, OUTER_REGISTERS, PASSING_RATIO, SPECULATIVE_SPILLS, WARM_SHARE,
};
use crate::flow::{LoopId, Pressure};
use crate::opcodes::Kind;
use crate::solver::{Exhausted, Meter, Node};

/// A loop header at which holding the value would take a register that is not there.
pub(crate) struct Shortage {
    pub(crate) node: Node,
    pub(crate) id: LoopId,
    pub(crate) class: RegisterClass,
    /// What each spilled register costs.
    pub(crate) spill: u64,
}

impl Pricing<'_> {
    /// Lists the cost of holding the value at each site.
    pub(crate) fn list_lifetimes(
        &self,
        lifetimes: &mut Vec<u64>,
        pressure: &mut Pressure,
        shortages: &mut Vec<Shortage>,
        meter: &mut Meter,
    ) -> Result<(), Exhausted> {
        let dfg = &self.cx.func.dfg;
        // A sunk value's lifetime shrinks; what grows is its operands', which `least_gain` covers.
        let is_held = self.cx.rules.weighs_lifetimes && !self.expression.sinks;
        let results = self.expression.results(dfg).iter().filter(|_| is_held);
        let registers = results.map(|&result| RegisterClass::of(dfg.value_type(result)));
        let registers = registers.reduce(|(class, a), (_, b)| (class, a + b));
        lifetimes.clear();
        shortages.clear();
        lifetimes.push(0);
        for node in self.region.nodes() {
            let lifetime = match registers {
                Some(registers) => self.lifetime(node, registers, pressure, shortages, meter)?,
                None => 0.0,
            };
            lifetimes.push(self.scale.cost(lifetime));
        }
        meter.spend(self.region.sites.len())
    }

    /// Without the spill at a header that is short of registers, which goes to `shortages`.
    fn lifetime(
        &self,
        node: Node,
        (class, count): (RegisterClass, u32),
        pressure: &mut Pressure,
        shortages: &mut Vec<Shortage>,
        meter: &mut Meter,
    ) -> Result<f64, Exhausted> {
        let PlanContext { func, model, rules } = self.cx;
        let (site, overheads) = (&self.region[node], &rules.overheads);
        let info = &model.flow.graph[site.block];
        // A value that is idle in hotter code is spilled once, around it.
        let frequency = info.frequency.min(self.baseline.hottest) * f64::from(count);
        let mut fits = |id, class, limit: u32| {
            let uses = |value| model.values[value].uses();
            Ok(pressure.busy(
                func,
                (&model.flow, rules.target),
                &uses,
                (id, class),
                limit,
                meter,
            )? <= limit)
        };
        let spills = || match (self.speculation, self.is_carried(site)) {
            (Some(_), _) => frequency * SPECULATIVE_SPILLS,
            (None, true) => frequency * CARRIED_SPILLS,
            (None, false) => frequency,
        };
        let mut cost = 0.0;
        if site.crosses_call {
            let preserved = rules.target.preserved_registers(class);
            let id = info.innermost_loop.expand().filter(|_| preserved > 0);
            if !id.map_or(Ok(false), |id| {
                fits(id, class, preserved.saturating_sub(count))
            })? {
                let is_idle = self.speculation.is_some() && info.is_cold;
                cost = overheads
                    .reload
                    .times(if is_idle { frequency } else { spills() });
                // Where no register survives a rare call, the allocator may spill on every trip.
                if let Some(id) = info.innermost_loop.expand().filter(|_| preserved == 0) {
                    let trips = model.flow.graph[model.flow.loops[id].header].frequency;
                    let share = if info.is_cold {
                        WARM_SHARE
                    } else {
                        CALL_SPILLS
                    };
                    cost += overheads.reload.times(share * trips);
                }
            }
        }
        if let Point::Supply(store) = site.point
            && rules.kind(&func.dfg, store) == Kind::Store
            && rules.is_for_speed()
        {
            let is_going = |inst| {
                let position = self.expression.position(func, &model.flow.graph, inst);
                position.is_some_and(|index| self.region.may_replace(index))
            };
            cost += model
                .values
                .forwarding_price(func, rules, store, is_going)
                .times(info.frequency);
        }
        if site.point != Point::Entry {
            return Ok(cost);
        }
        if let Some(id) = model.flow.loops.headed_by(&model.flow.graph, site.block) {
            cost += overheads.iteration.times(frequency);
            let is_passing = info.frequency > PASSING_RATIO * self.baseline.hottest;
            let reserve = if is_passing { OUTER_REGISTERS } else { 0 };
            // Where the allocator already spills, any edit may move a spill onto the path that skips an arm.
            let integers = rules.target.registers(RegisterClass::Integer);
            if !fits(id, class, rules.target.registers(class) - reserve - count)?
                || self.speculation.is_some() && !fits(id, RegisterClass::Integer, integers)?
            {
                shortages.push(Shortage {
                    node,
                    id,
                    class,
                    spill: self.scale.cost(overheads.reload.times(spills())),
                });
            }
        } else if model.flow.graph.predecessors(site.block).len() > 1 {
            cost += overheads.join.times(frequency);
        }
        Ok(cost
            + overheads
                .block
                .times(frequency * f64::from(1 + info.length / 20)))
    }

    /// Whether the value can change in the site's loop, and so would travel in block parameters.
    fn is_carried(&self, site: &Site) -> bool {
        let PlanContext { model, rules, .. } = self.cx;
        let start = model.flow.loops.start(&model.flow.graph, site.block);
        let mut leaves = self.region.bindings[site.binding].leaves.iter();
        rules.is_for_speed()
            && self.region.bindings.len() > 1
            && start.is_some_and(|start| leaves.any(|&leaf| !model.is_invariant(leaf, start)))
    }
}
