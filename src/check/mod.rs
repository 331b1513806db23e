//! An independent checker of a rewrite. It shares no analysis with the pass that it checks.
//!
//! # What it proves
//!
//! On every input, the function *after* the rewrite has the effects of the function *before*, in
//! the same order and with the same operands. It traps exactly when that one does, with the same
//! code, source location and memory, and it reads no address that the other gives no right to read.
//!
//! # Method
//!
//! 1. **One graph** ([`graph`]). Each block of *after* stands for a block of *before* or lies on
//!    one of its edges, and the branches must agree. From then on both functions are programs on
//!    that graph, which take the same path for as long as their branch conditions are equal.
//! 2. **Terms** ([`model`], [`read`]). Each value of either function becomes a hash-consed term
//!    over block parameters and the results of effects. Memory is a set of SSA variables, and so
//!    is a value of *before* whose block was copied ([`versions`]). Stores, calls and branches
//!    must pair up one to one ([`effects`]).
//! 3. **Equality** ([`equality`]). Their operands must be equal. A goal `a = b` splits by
//!    congruence if both sides apply one operation. Otherwise it steps back over the latest thing
//!    that it mentions: over a join, to one goal for each incoming edge, or over a store, which
//!    must supply the loads that see it. A goal that comes round again holds, by induction on the
//!    length of the run. Each term also carries its value on one fixed path, which refutes most
//!    false goals at once and finds candidates by hashing.
//! 4. **No trap is lost** ([`history`]). When *after* reaches an effect, it has passed, on every
//!    path, each check that *before* makes ahead of that effect.
//! 5. **No trap is new or early** ([`lookahead`]). Where *after* makes a check, the next check of
//!    *before* that could still fail is the same one, on every path, with no effect or endless
//!    loop on the way. A `notrap` load is justified likewise, unless `can_move` covers its address
//!    here or where its path leads ([`movable`]). A division is its checks and a total quotient
//!    ([`division`]).
//! 6. **Every `can_move` is true** ([`movable`]), from the first place at which it would let its
//!    load run.
//! 7. **No poll is lost** ([`polls`]). A loop that waits for another thread still reads the word.
//!
//! A Spectre guard is a term tied to its block, so whatever depended on it still does. Neither its
//! condition nor its result may pass through a new block parameter ([`spectre`]).
//!
//! Branch conditions and arithmetic identities play no part, so a correct rewrite that rests on
//! them is refused. So is one whose proof outgrows a work limit that is linear in the function.

mod demands;
mod division;
mod effects;
mod equality;
mod frontiers;
mod graph;
mod history;
mod lookahead;
mod loops;
mod model;
mod movable;
mod objection;
mod opcodes;
mod polls;
mod read;
mod slice;
mod spectre;
mod terms;
mod versions;
mod work;

pub(crate) use objection::Objection;
pub(crate) use work::Work;

use cranelift_codegen::ir::{Block, Function};
use equality::Prover;
use graph::Graph;
use model::Model;
use objection::{Fault, Reason};
use polls::IsUnshared;

/// What the pass says it copied. A wrong entry can cause an objection but never hide one.
#[derive(Clone, Debug, Default)]
pub(crate) struct Copies {
    /// Each copy and its source, which is an older block.
    pub(crate) blocks: Vec<(Block, Block)>,
}

/// Confirms that `after` behaves as `before` does, though other threads may write any memory.
#[cfg(test)]
#[cfg_attr(cranelift_since = "138", allow(dead_code))] // Its unit tests need the CLIF reader.
pub(crate) fn check(before: &Function, after: &Function, copies: &Copies) -> Result<(), Objection> {
    check_with(before, after, copies, &|_| false)
}

/// Confirms that `after` behaves as `before` does. `before` must pass Cranelift's verifier and
/// have no value aliases.
pub(crate) fn check_with(
    before: &Function,
    after: &Function,
    copies: &Copies,
    is_unshared: IsUnshared,
) -> Result<(), Objection> {
    check_within(
        before,
        after,
        copies,
        is_unshared,
        &Work::for_function(after),
    )
}

pub(crate) fn check_within(
    before: &Function,
    after: &Function,
    copies: &Copies,
    is_unshared: IsUnshared,
    work: &Work,
) -> Result<(), Objection> {
    prove(before, after, copies, is_unshared, work).map_err(|mut fault| {
        // Without work left every proof fails, whatever the truth.
        if work.is_exhausted() {
            fault.reason = Reason::WorkLimit;
        }
        Objection::new(fault, before, after)
    })
}

fn prove(
    before: &Function,
    after: &Function,
    copies: &Copies,
    is_unshared: IsUnshared,
    work: &Work,
) -> Result<(), Fault> {
    if !same_declarations(before, after) {
        return Err(Fault::general(Reason::Declarations));
    }
    let graph = Graph::pair(before, after, copies)?;
    let mut model = Model::new(before, after, &graph, work)?;
    let traces = read::traces(&mut model)?;
    for pair in traces.values() {
        effects::check_effects(before, after, pair)?;
    }
    effects::check_patchable_calls(&model)?;
    let mut prover = Prover::new(model);
    for (node, pair) in &traces {
        spectre::check_guards(&mut prover, node, pair)?;
    }
    for pair in traces.values() {
        effects::check_operands(&mut prover, pair)?;
    }
    polls::check_polls(&mut prover, &traces, is_unshared)?;
    demands::check_demands(prover, &traces)
}

/// Whether a reference to a slot, callee, constant or region means the same in both functions.
fn same_declarations(before: &Function, after: &Function) -> bool {
    let (old, new) = (&before.dfg, &after.dfg);
    before.signature == after.signature
        && before.sized_stack_slots == after.sized_stack_slots
        && before.dynamic_stack_slots == after.dynamic_stack_slots
        && before.global_values == after.global_values
        && before.stack_limit == after.stack_limit
        && before.params.user_named_funcs() == after.params.user_named_funcs()
        && old.dynamic_types == new.dynamic_types
        && old.signatures == new.signatures
        && old.ext_funcs == new.ext_funcs
        && old.constants == new.constants
        && old.immediates == new.immediates
        && old.alias_regions == new.alias_regions
}
