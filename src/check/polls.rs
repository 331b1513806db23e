//! Proves that each poll is still made on every iteration.
//!
//! A plain load is a poll of a loop if its value can reach a condition in that loop, or if it may
//! trap and nothing needs its value. Going back from each, on every path, the rewritten function
//! must write the word, or read it to some purpose, within one iteration.

use super::Hints;
use super::equality::Prover;
use super::graph::{Node, dominators_of};
use super::loops::Loops;
use super::model::Side;
use super::objection::{Fault, Reason};
use super::opcodes::{Class, Effect, classify};
use super::read::{Action, Step, Trace, Traces};
use super::slice::{Slice, feeding, is_test};
use super::terms::Term;
use cranelift_codegen::ir::{Block, Function, Inst, Value};
use rustc_hash::{FxHashMap, FxHashSet};

pub(super) fn check_polls(
    prover: &mut Prover<'_>,
    traces: &Traces,
    hints: &Hints,
) -> Result<(), Fault> {
    // A test that is decided goes, and leaves a load that stays without its purpose.
    if !(hints.decided.is_empty() && hints.implied_checks.is_empty()) && keeps_loads(traces) {
        return Ok(());
    }
    let (graph, work) = (prover.model.graph, prover.model.work);
    let [before, after] = [Side::Before, Side::After].map(|side| prover.model.function(side));
    let is_unshared = prover.model.premises.is_unshared;
    let too_long = Fault::general(Reason::WorkLimit);
    let loops = Loops::new(before, &graph.original_dominators, work).ok_or(too_long)?;
    let frames = &mut prover.model.terms.frames;
    let insts = before
        .layout
        .blocks()
        .flat_map(|block| before.layout.block_insts(block));
    let plain: FxHashSet<Inst> = insts
        .filter(|&inst| {
            let flags = before.dfg.insts[inst].memflags_data(&before.dfg);
            flags.is_some_and(|flags| !flags.readonly() && !flags.can_move() && !is_unshared(flags))
                && !frames
                    .slot_of(inst)
                    .is_some_and(|slot| frames.is_private_at(slot, inst))
        })
        .collect();
    let is_plain = |load| plain.contains(&load);
    let polls = Slice::of_conditions(before, &loops, &is_plain, work).ok_or(too_long)?;
    let rewritten = Loops::new(after, &dominators_of(after), work).ok_or(too_long)?;
    let mut witnesses = None;
    // A copy in front of a loop runs once, and waits for nothing.
    let is_repeated = |node: Node| rewritten.innermost(graph.nodes[node].block).is_some();
    for (node, pair) in traces.iter().filter(|&(node, _)| is_repeated(node)) {
        for step in &pair.before.steps {
            let Action::Demand(demand) = step.action else {
                continue;
            };
            let slices = polls.iter().filter(|_| is_plain(step.inst));
            for polled in slices.filter_map(|slice| slice[before.dfg.first_result(step.inst)]) {
                if witnesses.is_none() {
                    witnesses = Some(find_witnesses(prover, traces, [&loops, &rewritten]));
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

/// Whether every node loads as often as the original's block does.
fn keeps_loads(traces: &Traces) -> bool {
    let is_load = |step: &&Step| matches!(step.action, Action::Demand(demand) if demand.label.flags.is_some());
    let loads = |trace: &Trace| trace.steps.iter().filter(is_load).count();
    traces
        .values()
        .all(|pair| loads(&pair.before) == loads(&pair.after))
}

/// By node and sample: the addresses that the rewritten function writes, or reads for a loop's sake.
type Witnesses = FxHashMap<(Node, Term), Vec<Term>>;

fn find_witnesses(
    prover: &Prover<'_>,
    traces: &Traces,
    [original, rewritten]: [&Loops; 2],
) -> Witnesses {
    let func = prover.model.function(Side::After);
    // By the original's loops, since a peeled iteration is part of none.
    let nodes = prover.model.graph.nodes.values();
    let in_loops = nodes.filter(|node| {
        node.origin
            .is_none_or(|block| original.innermost(block).is_some())
    });
    let insts = in_loops.flat_map(|node| func.layout.block_insts(node.block));
    let felt = feeding(
        func,
        rewritten,
        insts
            .flat_map(|inst| observed(func, inst))
            .copied()
            .collect(),
    );
    let mut witnesses = Witnesses::default();
    for (node, pair) in traces {
        let conditions = pair.after.steps.iter().flat_map(|step| match &step.action {
            Action::Demand(demand) => {
                let mut results = func.dfg.inst_results(step.inst).iter();
                let is_felt = demand.label.flags.is_some() && results.any(|&v| felt.contains(v));
                &std::slice::from_ref(&demand.condition)[..usize::from(is_felt)]
            }
            action => action.validates(),
        });
        for &condition in conditions {
            let sample = prover.terms()[condition].sample;
            witnesses.entry((node, sample)).or_default().push(condition);
        }
    }
    witnesses
}

/// The values by which `inst` can end a loop, or tell another load of it.
fn observed(func: &Function, inst: Inst) -> &[Value] {
    let (dfg, data) = (&func.dfg, &func.dfg.insts[inst]);
    match classify(dfg, data) {
        Class::Load if data.memflags_data(dfg).is_some_and(|flags| !flags.notrap()) => {
            dfg.inst_results(inst)
        }
        Class::Effect(Effect::Store) => dfg.inst_args(inst),
        _ if is_test(data.opcode()) => dfg.inst_args(inst),
        _ => &[],
    }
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
