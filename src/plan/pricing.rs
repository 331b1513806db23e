//! Turns a region into the paper's problem: edge costs from frequencies and prices, and node costs
//! from registers.

use super::anticipation::Anticipation;
use super::gambles::Gamble;
use super::placement::{Spot, spot_on};
use super::region::{Link, Passage, Point, Region, Site};
use super::{Expression, Scene, savings};
use crate::model::{BlockId, EdgeId, Graph, LoopId, Pressure, Price, RegisterClass};
use crate::solver::{Exhausted, Meter, Node};
use cranelift_codegen::ir::{Inst, Opcode};

/// The solver's cost for one cycle at the hottest use. Counts below it stay exact.
const RESOLUTION: f64 = (1u64 << 32) as f64;
/// Leaves room to add up a region's costs.
const DEAREST: f64 = (1u64 << 46) as f64;
/// Each copy is charged for its size as if it ran this often for each call.
const FOOTPRINT: f64 = 1.0 / 32.0;

/// A spilled block parameter is not just reloaded: the allocator copies it from slot to slot.
const CARRIED_SPILLS: f64 = 4.0;

/// A value that only passes through a much hotter loop competes with those of the loops around,
/// which that loop's own pressure leaves out.
const OUTER_REGISTERS: u32 = 6;

/// A variation of the problem.
#[derive(Clone, Copy, Default)]
pub(crate) struct Variant {
    /// Copies of a division are guarded and may go anywhere, and each use leaves a check behind.
    pub(crate) splits_division: bool,
    /// As if this loop's first iteration had been peeled: anything may be computed on entering it.
    pub(crate) peeled: Option<LoopId>,
}

/// What the expression costs as it stands.
#[derive(Default)]
pub(crate) struct Standing {
    /// By use, in order.
    costs: Vec<f64>,
    pub(crate) total: f64,
    pub(crate) hottest: f64,
    /// The price of a fresh copy, with the work that would follow it.
    pub(crate) copy: Price,
}

impl Standing {
    pub(crate) fn assess(&mut self, scene: Scene, expression: &Expression) {
        let (graph, term) = (&scene.model.graph, &expression.term);
        let followers = if expression.is_steady {
            savings::follower_price(scene, term.root().inst, expression.home)
        } else {
            Price::FREE
        };
        self.copy = term.price() + followers;
        self.costs.clear();
        self.hottest = 0.0;
        for occurrence in expression.uses() {
            let frequency = graph[occurrence.block].frequency;
            self.hottest = self.hottest.max(frequency);
            self.costs.push(if expression.sinks {
                self.copy.times(frequency)
            } else {
                savings::standing_cost(scene, term, occurrence.inst) + followers.times(frequency)
            });
        }
        self.total = self.costs.iter().sum();
        if expression.sinks {
            self.hottest = graph[expression.home].frequency;
            self.total = savings::standing_cost(scene, term, term.root().inst);
        }
    }
}

/// Converts cycles or bytes to the solver's integers, by a power of two.
#[derive(Clone, Copy)]
pub(crate) struct Scale(f64);

impl Scale {
    pub(crate) fn for_frequency(hottest: f64) -> Self {
        const EXPONENT: u64 = 0x7ff << 52;
        let power = f64::from_bits(hottest.to_bits() & EXPONENT);
        Self(RESOLUTION / power.max(1e-250))
    }

    pub(crate) fn cost(self, amount: f64) -> u64 {
        (amount * self.0).min(DEAREST) as u64
    }

    pub(crate) fn amount(self, cost: u64) -> f64 {
        cost as f64 / self.0
    }
}

/// A loop header at which holding the value would take a register that is not there.
pub(crate) struct Shortage {
    pub(crate) node: Node,
    pub(crate) id: LoopId,
    pub(crate) class: RegisterClass,
    /// What each spilled register costs.
    pub(crate) spill: u64,
}

pub(crate) struct Pricing<'a> {
    pub(crate) scene: Scene<'a>,
    pub(crate) expression: &'a Expression,
    pub(crate) region: &'a Region,
    pub(crate) anticipation: &'a Anticipation,
    pub(crate) standing: &'a Standing,
    pub(crate) gamble: Option<Gamble>,
    pub(crate) variant: Variant,
    pub(crate) scale: Scale,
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
        let dfg = &self.scene.func.dfg;
        // A sunk value's lifetime shrinks; what grows is its operands', which `least_gain` covers.
        let is_held = self.scene.rules.weighs_lifetimes && !self.expression.sinks;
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
        let Scene { func, model, rules } = self.scene;
        let (site, overheads) = (&self.region[node], &rules.overheads);
        let info = &model.graph[site.block];
        // A value that is idle in hotter code is spilled once, around it.
        let frequency = info.frequency.min(self.standing.hottest) * f64::from(count);
        let mut fits = |id, limit: u32| {
            let limit = limit.saturating_sub(count);
            Ok(pressure.busy(func, model, (id, class), limit, meter)? <= limit)
        };
        let spills = || {
            frequency
                * if self.is_carried(site) {
                    CARRIED_SPILLS
                } else {
                    1.0
                }
        };
        let mut cost = 0.0;
        if site.crosses_call {
            let preserved = rules.target.preserved_registers(class);
            let id = info.innermost_loop.expand().filter(|_| preserved > 0);
            if !id.map_or(Ok(false), |id| fits(id, preserved))? {
                cost = overheads.reload.times(spills());
            }
        }
        if site.point != Point::Entry {
            return Ok(cost);
        }
        if let Some(id) = model.loops.headed_by(&model.graph, site.block) {
            cost += overheads.iteration.times(frequency);
            let is_passing = info.frequency > 4.0 * self.standing.hottest;
            let reserve = if is_passing { OUTER_REGISTERS } else { 0 };
            if !fits(id, rules.target.registers(class) - reserve)? {
                shortages.push(Shortage {
                    node,
                    id,
                    class,
                    spill: self.scale.cost(overheads.reload.times(spills())),
                });
            }
        } else if model.graph.predecessors(site.block).len() > 1 {
            cost += overheads.join.times(frequency);
        }
        Ok(cost
            + overheads
                .block
                .times(frequency * f64::from(1 + info.size / 16)))
    }

    /// Whether the value can change in the site's loop, and so would travel in block parameters.
    fn is_carried(&self, site: &Site) -> bool {
        let Scene { model, rules, .. } = self.scene;
        let start = model.loops.start(&model.graph, site.block);
        let mut leaves = self.region.bindings[site.binding].leaves.iter();
        rules.is_for_speed()
            && self.region.bindings.len() > 1
            && start.is_some_and(|start| leaves.any(|&leaf| !model.is_invariant(leaf, start)))
    }

    /// The cost of computing on `link`, or `None` where that is not allowed.
    pub(crate) fn link_cost(&self, link: &Link) -> Option<u64> {
        let graph = &self.scene.model.graph;
        let site = &self.region[link.to];
        let (block, frequency, extra) = match (link.passage, site.point) {
            (Passage::Impassable, _) => return None,
            (_, Point::Supply(_)) => return Some(0),
            (_, Point::Use(inst)) => return Some(self.use_cost(link.to, inst)),
            (Passage::Within, _) => (site.block, graph[site.block].frequency, Price::FREE),
            (Passage::Edge(edge, _), _) => (
                graph[edge].from,
                graph[edge].frequency,
                self.split_price(edge),
            ),
        };
        let is_rash = (self.gamble).is_some_and(|gamble| !gamble.allows(self.scene, block));
        if is_rash || !self.permits(link) || !self.may_sink_to(block) {
            return None;
        }
        let rules = self.scene.rules;
        let mut price = self.standing.copy + extra;
        if self.variant.splits_division {
            price = price + self.check_price();
        }
        let calls = graph[Graph::ENTRY].frequency;
        let charges_size = rules.weighs_lifetimes && rules.is_for_speed();
        let footprint = FOOTPRINT * calls.min(self.standing.hottest) * f64::from(charges_size);
        // Of two equally fast placements, the one with fewer copies wins.
        Some(self.scale.cost(price.times(frequency + footprint)) + 1)
    }

    fn permits(&self, link: &Link) -> bool {
        let (model, site) = (self.scene.model, &self.region[link.to]);
        let enters_peeled_loop = match (self.variant.peeled, link.passage) {
            (Some(id), Passage::Edge(edge, _)) => {
                site.block == model.loops[id].header
                    && !(model.loops).contains(&model.graph, id, model.graph[edge].from)
            }
            _ => false,
        };
        self.variant.splits_division
            || enters_peeled_loop
            || self.anticipation.permits(self.region, link)
    }

    /// A guess at trip counts is no ground for sinking into a loop, unless the place is cold.
    pub(crate) fn may_sink_to(&self, block: BlockId) -> bool {
        let Scene { model, rules, .. } = self.scene;
        let (graph, home) = (&model.graph, self.expression.home);
        let innermost = graph[block].innermost_loop.expand();
        !self.expression.sinks
            || innermost.is_none_or(|id| model.loops.contains(graph, id, home))
            || rules.speculates && (rules.is_profiled || graph[block].is_cold)
    }

    fn use_cost(&self, node: Node, inst: Inst) -> u64 {
        let frequency = self.scene.model.graph[self.region[node].block].frequency;
        self.scale.cost(if self.variant.splits_division {
            let division = self.scene.rules.price(&self.scene.func.dfg, inst);
            division.minus(self.check_price()).times(frequency)
        } else {
            self.standing.costs[node.index() - 1]
        })
    }

    /// About what a division's guard costs, and as much as the check that it leaves behind.
    fn check_price(&self) -> Price {
        let is_signed = self.expression.term.root().data.opcode() == Opcode::Sdiv;
        Price::whole(if is_signed { 3 } else { 1 })
    }

    fn split_price(&self, edge: EdgeId) -> Price {
        let Scene { model, rules, .. } = self.scene;
        let (graph, info) = (&model.graph, &model.graph[edge]);
        // A block in front of a loop falls through into it.
        let is_preheader = model.loops.headed_by(graph, info.to).is_some()
            && graph[info.from].order < graph[info.to].order;
        match spot_on(self.scene, edge) {
            Spot::Edge(_) if !is_preheader => rules.overheads.jump,
            Spot::Edge(_) | Spot::Before(_) => Price::FREE,
        }
    }

    /// What the solution must beat.
    pub(crate) fn standing_cost(&self) -> u64 {
        if self.expression.sinks {
            return self.scale.cost(self.standing.total);
        }
        let uses = self.expression.uses().zip(self.region.nodes());
        let costs = uses.map(|(occurrence, node)| self.use_cost(node, occurrence.inst));
        costs.fold(0, u64::saturating_add)
    }

    /// The gain below which an estimate is no reason to disturb the code.
    pub(crate) fn least_gain(&self) -> u64 {
        let Scene { rules, .. } = self.scene;
        if !rules.weighs_lifetimes {
            return 0;
        }
        let price = if self.expression.sinks {
            // Each operand beyond the first takes a register that the result did not.
            Price::whole(self.expression.term.leaves.len().max(1) as u16)
        } else {
            Price::sixteenths(4)
        };
        self.scale.cost(price.times(self.standing.hottest))
    }
}
