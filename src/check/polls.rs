//! Proves that each poll is still made on every iteration.
//!
//! A plain load is a poll of a loop if its value can reach a condition in that loop, or if it may
//! trap and nothing needs its value. Going back from each, on every path, the rewritten function
//! must write the word, or read it to some purpose, within one iteration.

use super::equality::Prover;
use super::graph::{Node, destinations, dominators_of};
use super::loops::Loops;
use super::model::Side;
use super::objection::{Fault, Reason};
use super::opcodes::{Class, Effect, classify};
use super::read::{Action, Traces};
use super::terms::Term;
use super::work::Work;
use cranelift_codegen::entity::{EntitySet, SecondaryMap};
use cranelift_codegen::ir::{
    AliasRegion, Block, Function, Inst, MemFlagsData, Opcode, Value, ValueDef,
};
use rustc_hash::{FxHashMap, FxHashSet};

/// Tells from a load's flags whether the embedder has promised that no other thread touches it.
pub(crate) type IsUnshared<'a> = &'a dyn Fn(MemFlagsData) -> bool;

pub(super) fn check_polls(
    prover: &mut Prover<'_>,
    traces: &Traces,
    is_unshared: IsUnshared,
) -> Result<(), Fault> {
    let (graph, work) = (prover.model.graph, prover.model.work);
    let [before, after] = [Side::Before, Side::After].map(|side| prover.model.function(side));
    let too_long = Fault::general(Reason::WorkLimit);
    let loops = Loops::new(before, &graph.original_dominators, work).ok_or(too_long)?;
    let is_plain =
        |flags: MemFlagsData| !flags.readonly() && !flags.can_move() && !is_unshared(flags);
    let polls = Slice::of_conditions(before, &loops, &is_plain, work).ok_or(too_long)?;
    let rewritten = Loops::new(after, &dominators_of(after), work).ok_or(too_long)?;
    let mut witnesses = None;
    // A copy in front of a loop runs once, and waits for nothing.
    let is_repeated = |node: Node| rewritten.innermost(graph.nodes[node].block).is_some();
    for (node, pair) in traces.iter().filter(|&(node, _)| is_repeated(node)) {
        for step in &pair.before.steps {
            if let Action::Demand(demand) = step.action
                && demand.label.flags.is_some_and(is_plain)
                && let Some(polled) = polls[before.dfg.first_result(step.inst)]
            {
                if witnesses.is_none() {
                    witnesses = Some(find_witnesses(prover, traces, &rewritten).ok_or(too_long)?);
                }
                let start = Search {
                    node,
                    condition: demand.condition,
                    polled,
                    passed: Vec::new(),
                };
                let is_made = witnesses
                    .as_ref()
                    .and_then(|all| is_made(prover, &loops, all, start));
                is_made.ok_or(Fault::general(Reason::LostPoll(step.inst)))?;
            }
        }
    }
    Ok(())
}

/// By node and sample: the addresses that the rewritten function writes, or reads for a loop's sake.
type Witnesses = FxHashMap<(Node, Term), Vec<Term>>;

fn find_witnesses(prover: &Prover<'_>, traces: &Traces, loops: &Loops) -> Option<Witnesses> {
    let (func, work) = (prover.model.function(Side::After), prover.model.work);
    let (felt, mut witnesses) = (Slice::of_effects(func, loops, work)?, Witnesses::default());
    for (node, pair) in traces {
        let conditions = pair
            .after
            .steps
            .iter()
            .filter_map(|step| match step.action {
                Action::Demand(demand) => demand
                    .label
                    .flags
                    .and(felt[*func.dfg.inst_results(step.inst).first()?])
                    .and(Some(demand.condition)),
                Action::Effect { validates, .. } => validates,
            });
        for condition in conditions {
            let sample = prover.terms()[condition].sample;
            witnesses.entry((node, sample)).or_default().push(condition);
        }
    }
    Some(witnesses)
}

/// The way back from a poll has come to `node`, and is in the loop with the header `polled`.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Search {
    node: Node,
    condition: Term,
    polled: Block,
    /// The copies of that header that it has passed. Each runs once, where a loop was rotated or peeled.
    passed: Vec<Node>,
}

fn is_made(
    prover: &mut Prover<'_>,
    loops: &Loops,
    witnesses: &Witnesses,
    start: Search,
) -> Option<()> {
    let (graph, work) = (prover.model.graph, prover.model.work);
    let (mut pending, mut seen) = (vec![start], FxHashSet::default());
    while let Some(search) = pending.pop() {
        work.spend(1)?;
        let Search {
            node,
            condition,
            polled,
            mut passed,
        } = search;
        let alike = witnesses.get(&(node, prover.terms()[condition].sample));
        let mut alike = alike
            .into_iter()
            .flatten()
            .take_while(|_| work.spend(1).is_some());
        if alike.any(|&witness| prover.equal(witness, condition)) {
            continue;
        }
        if passed.contains(&node) {
            return None;
        }
        passed.extend((graph.nodes[node].origin == Some(polled)).then_some(node));
        for &edge in &graph.nodes[node].incoming {
            let node = graph.edges[edge].from;
            let origin = graph.nodes[node].origin;
            // The first iteration may use what was read in front of the loop.
            let Some(around) =
                origin.map_or(Some(polled), |block| loops.around(polled, block, work))
            else {
                continue;
            };
            let earlier = Search {
                node,
                condition: prover.retreat(condition, edge)?,
                polled: around,
                passed: if around == polled {
                    passed.clone()
                } else {
                    Vec::new()
                },
            };
            if seen.insert(earlier.clone()) {
                pending.push(earlier);
            }
        }
    }
    work.spend(1)
}

/// Finds for each value the innermost loop in which it reaches one of some roots.
struct Slice<'a> {
    func: &'a Function,
    loops: &'a Loops,
    reached: Reached,
    pending: Vec<(Value, Block)>,
    /// By nest: the stores with a region that have not yet been followed.
    stores: FxHashMap<Block, Vec<(Inst, Block)>>,
    followed: FxHashSet<(Block, Option<AliasRegion>)>,
}

type Reached = SecondaryMap<Value, Option<Block>>;

impl<'a> Slice<'a> {
    fn new(func: &'a Function, loops: &'a Loops) -> Self {
        Self {
            func,
            loops,
            reached: Reached::new(),
            pending: Vec::new(),
            stores: FxHashMap::default(),
            followed: FxHashSet::default(),
        }
    }

    /// The roots are conditions, and the plain loads that are made for their fault alone.
    fn of_conditions(
        func: &'a Function,
        loops: &'a Loops,
        is_plain: &dyn Fn(MemFlagsData) -> bool,
        work: &Work,
    ) -> Option<Reached> {
        let (dfg, needed, mut slice) = (
            &func.dfg,
            needed_values(func, loops),
            Self::new(func, loops),
        );
        for (inst, header) in insts_in_loops(func, loops) {
            let (opcode, flags) = (dfg.insts[inst].opcode(), dfg.insts[inst].memflags_data(dfg));
            match (classify(opcode), flags) {
                (Class::Load, Some(flags)) if is_plain(flags) && !flags.notrap() => {
                    let unused =
                        Some(dfg.first_result(inst)).filter(|&value| !needed.contains(value));
                    slice.pending.extend(unused.zip(Some(header)));
                }
                (Class::Effect(Effect::Store), Some(flags)) if flags.alias_region().is_some() => {
                    (slice.stores.entry(loops.outermost(header)?).or_default())
                        .push((inst, header));
                }
                _ if is_test(opcode) => slice.pending.push((dfg.inst_args(inst)[0], header)),
                _ => {}
            }
        }
        slice.run(work)
    }

    /// The roots are all that can be observed.
    fn of_effects(func: &'a Function, loops: &'a Loops, work: &Work) -> Option<Reached> {
        let (dfg, mut slice) = (&func.dfg, Self::new(func, loops));
        for (inst, header) in insts_in_loops(func, loops) {
            let opcode = dfg.insts[inst].opcode();
            let roots = match classify(opcode) {
                Class::Load
                    if dfg.insts[inst]
                        .memflags_data(dfg)
                        .is_some_and(|flags| !flags.notrap()) =>
                {
                    dfg.inst_results(inst)
                }
                Class::Effect(Effect::Store) => dfg.inst_args(inst),
                _ if is_test(opcode) => dfg.inst_args(inst),
                _ => &[],
            };
            slice
                .pending
                .extend(roots.iter().map(|&root| (root, header)));
        }
        slice.run(work)
    }

    fn run(mut self, work: &Work) -> Option<Reached> {
        let (func, loops) = (self.func, self.loops);
        while let Some((value, header)) = self.pending.pop() {
            work.spend(1)?;
            let inst = func.dfg.value_def(value).inst();
            let block = match func.dfg.value_def(value) {
                ValueDef::Param(block, _) => block,
                _ => func.layout.inst_block(inst?)?,
            };
            let Some(header) = loops.around(header, block, work) else {
                continue;
            };
            if self.reached[value].is_some_and(|known| loops.is_within(known, header)) {
                continue;
            }
            self.reached[value] = Some(header);
            let class = inst.map(|inst| classify(func.dfg.insts[inst].opcode()));
            if class != Some(Class::Effect(Effect::Barrier)) {
                let sources = sources(func, loops, value).into_iter();
                self.pending.extend(sources.map(|source| (source, header)));
            }
            if let (Some(load), Some(Class::Load)) = (inst, class) {
                self.follow_stores(load, loops.outermost(header)?, work)?;
            }
        }
        work.spend(1).map(|()| self.reached)
    }

    /// A value reaches a load through the stores that may have written what that reads.
    fn follow_stores(&mut self, load: Inst, nest: Block, work: &Work) -> Option<()> {
        let dfg = &self.func.dfg;
        let flags = dfg.insts[load].memflags_data(dfg)?;
        let region = flags.alias_region();
        if !flags.readonly() && self.followed.insert((nest, region)) {
            for &(store, header) in self.stores.get(&nest).into_iter().flatten() {
                work.spend(1)?;
                if region.is_none() || region == dfg.insts[store].memflags_data(dfg)?.alias_region()
                {
                    self.pending
                        .extend(dfg.inst_args(store).iter().map(|&value| (value, header)));
                }
            }
        }
        Some(())
    }
}

fn is_test(opcode: Opcode) -> bool {
    matches!(
        opcode,
        Opcode::Brif | Opcode::BrTable | Opcode::Trapz | Opcode::Trapnz
    )
}

/// Each with the header of its innermost loop.
fn insts_in_loops(func: &Function, loops: &Loops) -> impl Iterator<Item = (Inst, Block)> {
    let blocks = func
        .layout
        .blocks()
        .filter_map(|block| Some((block, loops.innermost(block)?)));
    blocks.flat_map(|(block, header)| {
        func.layout
            .block_insts(block)
            .map(move |inst| (inst, header))
    })
}

/// The operands of the instruction that defines `value`, or the arguments of the parameter.
fn sources(func: &Function, loops: &Loops, value: Value) -> Vec<Value> {
    let pool = &func.dfg.value_lists;
    match func.dfg.value_def(value) {
        ValueDef::Result(inst, _) => func.dfg.inst_args(inst).to_vec(),
        ValueDef::Param(block, index) => {
            let calls = loops.predecessors[block]
                .iter()
                .flat_map(|&from| destinations(func, from));
            let calls = calls.filter(|call| call.block(pool) == block);
            calls
                .filter_map(|call| call.args(pool).nth(index)?.as_value())
                .collect()
        }
        ValueDef::Union(..) => Vec::new(),
    }
}

/// The values that reach anything but pure instructions and block parameters.
fn needed_values(func: &Function, loops: &Loops) -> EntitySet<Value> {
    let insts = func
        .layout
        .blocks()
        .flat_map(|block| func.layout.block_insts(block));
    let impure = insts.filter(|&inst| classify(func.dfg.insts[inst].opcode()) != Class::Pure);
    let mut pending: Vec<Value> = impure
        .flat_map(|inst| func.dfg.inst_args(inst))
        .copied()
        .collect();
    let mut needed = EntitySet::new();
    while let Some(value) = pending.pop() {
        if needed.insert(value) {
            pending.extend(sources(func, loops, value));
        }
    }
    needed
}
