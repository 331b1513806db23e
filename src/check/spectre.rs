//! No predicted branch has come to choose a Spectre guard's condition, or what depends on a guard.

use super::equality::Prover;
use super::graph::Node;
use super::model::Side;
use super::objection::{Fault, Reason};
use super::read::TracePair;
use super::terms::{Head, Phi, Term};
use cranelift_codegen::ir::Opcode;
use rustc_hash::FxHashSet;

pub(super) fn check_guards(
    prover: &mut Prover<'_>,
    node: Node,
    pair: &TracePair,
) -> Result<(), Fault> {
    // Guards keep their order, though one that loses its last use may go.
    let mut originals = pair.before.spectre_guards.iter();
    for &(inst, guard) in &pair.after.spectre_guards {
        let is_kept = originals.any(|&(_, original)| {
            prover.equal(guard, original) && !has_new_choice(prover, guard, original)
        });
        if !is_kept {
            return Err(Fault::at(inst, Reason::SpectreGuard));
        }
    }
    check_arguments(prover, node)
}

/// Nothing that depends on a guard enters a parameter of `node` that the original lacks.
fn check_arguments(prover: &mut Prover<'_>, node: Node) -> Result<(), Fault> {
    let (graph, func) = (prover.model.graph, prover.model.function(Side::After));
    for index in 0..func.dfg.num_block_params(graph.nodes[node].block) {
        let guarded = graph.nodes[node].incoming.iter().find(|&&edge| {
            let input = prover.model.input(edge, Phi::After(index));
            input.is_some_and(|input| prover.terms()[input].is_guarded)
        });
        if let Some(&edge) = guarded
            && is_new(prover, node, index)
        {
            let inst = func
                .layout
                .last_inst(graph.nodes[graph.edges[edge].from].block);
            return Err(Fault {
                inst,
                reason: Reason::SpectreGuard,
            });
        }
    }
    Ok(())
}

/// Whether the rewritten parameter at `index` equals none of the original's at `node`.
fn is_new(prover: &mut Prover<'_>, node: Node, index: usize) -> bool {
    let dfg = &prover.model.function(Side::Before).dfg;
    let count =
        (prover.model.graph.nodes[node].origin).map_or(0, |block| dfg.num_block_params(block));
    !(0..count).any(|old| {
        let [old, new] =
            [Phi::Before(old), Phi::After(index)].map(|phi| prover.model.phi(node, phi));
        old.zip(new)
            .is_some_and(|(old, new)| prover.equal(old, new))
    })
}

/// Whether a new parameter has a part in the guard's condition, other than in the place of an old one.
fn has_new_choice(prover: &mut Prover<'_>, guard: Term, original: Term) -> bool {
    let (choices, originals) = (choices(prover, guard), choices(prover, original).len());
    let is_new = |&&choice: &&(Node, Phi)| match choice {
        (node, Phi::After(index)) => is_new(prover, node, index),
        _ => false,
    };
    let new = choices.iter().filter(is_new).count();
    new > 0 && choices.len() - new >= originals
}

/// The phis among the truth values that a guard's condition is widened or combined from.
fn choices(prover: &Prover<'_>, guard: Term) -> Vec<(Node, Phi)> {
    use Opcode as Op;
    let (terms, mut seen, mut choices) = (prover.terms(), FxHashSet::default(), Vec::new());
    let mut pending = Vec::from_iter(terms[guard].operands.first().copied());
    while let Some(part) = pending
        .pop()
        .filter(|_| prover.model.work.spend(1).is_some())
    {
        match terms[part].head {
            _ if !seen.insert(part) => {}
            Head::Phi(node, phi) => choices.push((node, phi)),
            Head::Apply(shape, _)
                if matches!(
                    shape.data.opcode(),
                    Op::Uextend | Op::Sextend | Op::Ireduce | Op::Bmask
                ) || matches!(
                    shape.data.opcode(),
                    Op::Band | Op::Bor | Op::Bxor | Op::Bnot
                ) =>
            {
                pending.extend(&terms[part].operands);
            }
            _ => {}
        }
    }
    choices
}
