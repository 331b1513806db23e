//! Chooses, at a small part of the price of a model, the loops and blocks that could gain. Most
//! cannot: an earlier compiler has been over them, or their loops write what they read.

use super::Fingerprint;
use crate::clif::operands;
use crate::cost::effort::COSTLY;
use crate::cost::instructions::ACCESS;
use crate::cost::{Price, Stake};
use crate::flow::{BlockId, Flow, LoopId, Order};
use crate::marks::Marks;
use crate::memory::{Footprint, Hazard, Linear, Privacy, Substitution, address_operand};
use crate::opcodes::{Kind, View};
use crate::rules::Rules;
use crate::solver::{Exhausted, Meter};
use cranelift_codegen::entity::{EntitySet, SecondaryMap};
use cranelift_codegen::ir::{Function, Inst, Opcode, Value};
use smallvec::SmallVec;

/// How many dominators of a loop may supply it: enough for a copy of its test and of a trip.
pub(crate) const MOST_AHEAD: usize = 12;

/// How many of a loop's stores, and of its other work, each instruction is compared with.
const MOST_WRITES: usize = 32;
const MOST_TWINS: usize = 16;

/// A load may read what the last trip stored this many bytes away.
const FARTHEST_NEIGHBOUR: u32 = 16;

/// The part of the function that is read as expressions.
#[derive(Default)]
pub(crate) struct Scope {
    blocks: EntitySet<BlockId>,
    loops: EntitySet<LoopId>,
    /// The outermost loops around those.
    nests: EntitySet<LoopId>,
    /// Outside loops, work that costs less is too small a part of this function to look at.
    pub(crate) significant: Price,
}

impl Scope {
    pub(crate) fn is_empty(&self) -> bool {
        self.blocks.is_empty()
    }

    #[inline]
    pub(crate) fn has_block(&self, block: BlockId) -> bool {
        self.blocks.contains(block)
    }

    pub(crate) fn has_loop(&self, id: LoopId) -> bool {
        self.loops.contains(id)
    }

    pub(crate) fn has_nest(&self, outermost: LoopId) -> bool {
        self.nests.contains(outermost)
    }

    /// Whether even a single load outside any loop is worth a look.
    pub(crate) fn is_thorough(&self) -> bool {
        self.significant <= ACCESS
    }

    fn add_block(&mut self, flow: &Flow, block: BlockId) {
        self.blocks.insert(block);
        if let Some(id) = flow.graph[block].innermost_loop.expand() {
            self.nests.insert(flow.loops[id].outer);
        }
    }

    fn add_loop(&mut self, flow: &Flow, id: LoopId) {
        self.loops.insert(id);
        let above = |&block: &BlockId| Some(flow.graph[block].idom);
        let ahead = std::iter::successors(Some(flow.loops[id].header), above).take(MOST_AHEAD + 1);
        // Only the copies of a loop's own blocks are worth more than one step.
        let ahead = ahead
            .enumerate()
            .take_while(|&(steps, _)| steps <= 1 || !flow.early_exits.is_empty());
        for block in flow
            .loops
            .members(Some(id))
            .chain(ahead.map(|(_, block)| block))
        {
            self.add_block(flow, block);
        }
    }
}

/// What is known of a value that a loop defines.
#[derive(Clone, Copy)]
struct Level {
    /// The latest block that computes any part of it that cannot move.
    order: Order,
    /// As a sum, with each widened index as itself. Only small loops have these.
    hash: Fingerprint,
}

/// What a loop's own blocks hold.
#[derive(Clone, Default)]
struct Tally {
    /// The pure work and the checks that are the same in every iteration.
    invariant: Stake,
    has_promise: bool,
    writes: SmallVec<[Inst; 2]>,
    /// Loads from an invariant address that may trap, and so can only leave a loop that spares them
    /// or writes their very word.
    trapping_loads: SmallVec<[Inst; 2]>,
    /// In a small loop: the addresses of its loads, and its dearer work.
    seen: SmallVec<[Fingerprint; 4]>,
}

#[derive(Default)]
pub(crate) struct Triage {
    levels: Marks<Value, Level>,
    tallies: SecondaryMap<LoopId, Tally>,
}

type Context<'a> = (&'a Function, &'a Flow, &'a Rules<'a>);

impl Triage {
    pub(crate) fn choose(
        &mut self,
        cx: Context,
        privacy: &Privacy,
        meter: &mut Meter,
    ) -> Result<Scope, Exhausted> {
        let (func, flow, rules) = cx;
        let Flow { graph, loops, .. } = flow;
        let mut scope = Scope {
            significant: rules.least_felt(flow.work),
            ..Scope::default()
        };
        if !rules.effort.is_selective {
            graph
                .blocks()
                .for_each(|block| scope.add_block(flow, block));
            scope.loops.extend(loops.inner_first());
            return Ok(scope);
        }
        self.levels.clear();
        self.tallies.clear();
        let mut costly = Vec::new();
        for block in graph.blocks() {
            meter.spend(graph[block].length as usize)?;
            let around = graph[block].innermost_loop.expand();
            let is_small = around.is_some_and(|id| rules.is_felt(ACCESS, loops[id].work));
            let access = Stake::of(ACCESS, flow.share(block), ACCESS);
            if around.is_none() && scope.is_thorough() && access.is_worth_an_attempt(flow.work) {
                scope.add_block(flow, block);
            }
            if let Some(id) = around {
                self.level_params(cx, id, block);
                // A slow path is where work can go, and where an operand may change without harm.
                self.tallies[id].has_promise |=
                    is_small && (graph[block].is_cold || rules.is_profiled);
            }
            let least = rules.least_felt(flow.work_around(block)).max(COSTLY);
            for inst in func.layout.block_insts(graph[block].block) {
                let view = rules.view(&func.dfg, inst);
                if rules.weight(&func.dfg, view) >= least {
                    costly.push((view.opcode as usize, block));
                }
                if let Some(id) = around {
                    self.follow(cx, (id, block), view, is_small);
                }
            }
        }
        for id in loops.inner_first() {
            if self.has_promise(cx, privacy, id) {
                scope.add_loop(flow, id);
            }
        }
        // Costly work needs a twin, or a loop to leave or to sink into.
        costly.sort_unstable();
        for alike in costly.chunk_by(|a, b| a.0 == b.0) {
            for &(_, block) in alike {
                match graph[block].innermost_loop.expand() {
                    Some(id) if !scope.has_loop(id) && rules.is_felt(COSTLY, loops[id].work) => {
                        scope.add_loop(flow, id)
                    }
                    None if alike.len() == 1
                        && graph.successors(block).len() < 2
                        && loops.len() == 0 => {}
                    _ => scope.add_block(flow, block),
                }
            }
        }
        Ok(scope)
    }

    fn has_promise(&self, (func, flow, rules): Context, privacy: &Privacy, id: LoopId) -> bool {
        let (tally, none) = (&self.tallies[id], Substitution::default());
        let may_leave = |&load: &Inst| {
            let read = Footprint::of(func, rules, load, none, privacy.get(load));
            let clobbers = |&&write: &&Inst| read.is_clobbered_by(func, rules, privacy, write);
            let address = |access| Linear::address(&func.dfg, access, none);
            let supplies = |&write: &Inst| {
                rules.kind(&func.dfg, write) == Kind::Store && address(write).equals(&address(load))
            };
            tally.writes.iter().rfind(clobbers).is_none_or(supplies)
        };
        let work = flow.loops[id].work;
        let loads = tally.trapping_loads.iter().take(MOST_WRITES);
        let mut leaving = loads
            .filter(|_| tally.writes.len() <= MOST_WRITES)
            .filter(|load| may_leave(load));
        let mut total = tally.invariant;
        tally.has_promise
            || total.is_felt(work)
            || leaving.any(|&load| {
                let block = flow.graph.block_of(func, load);
                total.add(ACCESS, block.map_or(0.0, |block| flow.share(block)));
                total.is_felt(work)
            })
    }

    /// A header's parameter that every back edge hands on as it is comes from in front of the loop.
    fn level_params(&mut self, (func, flow, _): Context, id: LoopId, block: BlockId) {
        let graph = &flow.graph;
        let (info, is_header) = (&graph[block], flow.loops[id].header == block);
        let params = func.dfg.block_params(info.block);
        let start = if is_header {
            graph[info.idom].order
        } else {
            info.order
        };
        for &param in params {
            self.set(param, start, Fingerprint::opaque(param));
        }
        let edges = graph.predecessors(block).iter().filter(|_| is_header);
        for &edge in edges.filter(|&&edge| graph[edge].from >= block) {
            for (argument, &param) in graph
                .call(func, edge)
                .args(&func.dfg.value_lists)
                .zip(params)
            {
                if argument.as_value() != Some(param) {
                    self.set(param, info.order, Fingerprint::opaque(param));
                }
            }
        }
    }

    /// Follows one instruction of a loop.
    #[inline(always)]
    fn follow(&mut self, cx: Context, (id, block): (LoopId, BlockId), view: View, is_small: bool) {
        let (
            (func, flow, rules),
            View {
                inst, data, kind, ..
            },
        ) = (cx, view);
        let dfg = &func.dfg;
        if kind == Kind::Branch || kind == Kind::Constant && !is_small {
            return;
        }
        let levels = operands(dfg, data)
            .iter()
            .map(|&operand| self.level(operand).order);
        let level = levels.fold(Order::FIRST, Order::max);
        let hash = is_small.then(|| self.hash(cx, id, view)).flatten();
        for &result in dfg.inst_results(inst) {
            let order = if kind.is_pure() {
                level
            } else {
                flow.graph[block].order
            };
            self.set(
                result,
                order,
                hash.unwrap_or_else(|| Fingerprint::opaque(result)),
            );
        }
        let tally = &mut self.tallies[id];
        match kind {
            Kind::Store | Kind::Call => tally.writes.push(inst),
            _ if level >= flow.graph[flow.loops[id].header].order => {}
            Kind::Load if Hazard::of(rules, dfg, inst) == Hazard::Traps => {
                tally.trapping_loads.push(inst)
            }
            // Whatever it is computed into may follow it.
            Kind::Load => tally.invariant.add(COSTLY, flow.share(block)),
            Kind::Pure | Kind::Trapping if !is_often_free(view.opcode) => {
                tally
                    .invariant
                    .add(rules.weight(dfg, view), flow.share(block));
            }
            _ => {}
        }
    }

    /// The hash of a pure instruction. Notes whether a small loop repeats it, or a load, or reads
    /// next to what it writes.
    fn hash(&mut self, (func, _, rules): Context, id: LoopId, view: View) -> Option<Fingerprint> {
        let dfg = &func.dfg;
        let hashes = operands(dfg, view.data)
            .iter()
            .map(|&operand| self.level(operand).hash);
        let address = || {
            self.level(address_operand(dfg, view.inst))
                .hash
                .offset(view.data.load_store_offset())
        };
        let (hash, reach) = match (view.kind, view.opcode) {
            (_, Opcode::Uextend | Opcode::Sextend) => return { hashes }.next(),
            (Kind::Constant | Kind::Pure, _) => (Fingerprint::of(view.data, hashes), 0),
            (Kind::Load, _) => (address(), 0),
            (Kind::Store, _) => (address(), FARTHEST_NEIGHBOUR),
            _ => return None,
        };
        let tally = &mut self.tallies[id];
        if !view.kind.is_pure() || rules.weight(dfg, view) >= rules.effort.least_heavy {
            // A store to what was just loaded is an update, and supplies nothing.
            let is_near = |seen: &Fingerprint| {
                (u32::from(reach > 0)..=reach).contains(&hash.distance_from(*seen))
            };
            tally.has_promise |= tally.seen.iter().any(is_near);
            tally
                .seen
                .extend((tally.seen.len() < MOST_TWINS).then_some(hash));
        }
        view.kind.is_pure().then_some(hash)
    }

    #[inline(always)]
    fn set(&mut self, value: Value, order: Order, hash: Fingerprint) {
        self.levels.insert(value, Level { order, hash });
    }

    #[inline(always)]
    fn level(&self, value: Value) -> Level {
        self.levels.get(value).unwrap_or_else(|| Level {
            order: Order::FIRST,
            hash: Fingerprint::opaque(value),
        })
    }
}

/// What lowering mostly folds, or the e-graph copies on purpose.
fn is_often_free(opcode: Opcode) -> bool {
    use Opcode as O;
    matches!(
        opcode,
        O::Iadd | O::Isub | O::Band | O::Bor | O::Bxor | O::Bnot
    ) || matches!(opcode, O::Ishl | O::Icmp | O::Uextend | O::Ireduce)
}
