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
//! A branch or a check that has gone must be decided by constants, or by the tests on every path to
//! it ([`decisions`]). A load passes a store that its address or its slot keeps apart from it
//! ([`memory`]). The only identities are those of sums ([`linear`]), so a correct rewrite that rests
//! on others is refused. So is one whose proof outgrows a work limit that is linear in the function.
//!
//! That covers the passes that move work and copy blocks. The others have proofs of their own:
//! [`symbols`], [`slots`], [`stores`], [`strides`], [`folds`], [`bounds`], [`remainders`] and [`blocks`].

mod blocks;
mod bounds;
mod decisions;
mod demands;
mod division;
mod effects;
mod equality;
mod folds;
mod frames;
mod frontiers;
mod graph;
mod history;
mod in_place;
mod linear;
mod lookahead;
mod loops;
mod memory;
mod model;
mod movable;
mod objection;
mod opcodes;
mod polls;
mod read;
mod remainders;
mod slice;
mod slots;
mod spectre;
mod stores;
mod strides;
mod symbols;
mod terms;
mod versions;
mod work;

pub(crate) use objection::Objection;
pub(crate) use work::Work;

use cranelift_codegen::ir::{Block, FuncRef, Function, Inst, MemFlagsData, Value};
use equality::{Prover, Tactic};
use graph::Graph;
use model::Model;
use objection::{Fault, Reason};

/// The kind of rewrite that a pass makes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Proof {
    Symbols,
    Slots,
    Motion,
    Stores,
    Strides,
    Folds,
    Bounds,
    Remainders,
    Blocks,
}

/// A new parameter of a loop, the value whose uses it takes, and what it is in the next trip.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Stride {
    pub(crate) param: Value,
    pub(crate) replaced: Value,
    pub(crate) next: Value,
}

/// What a pass says it did. A wrong entry can cause an objection but never hide one.
#[derive(Clone, Debug, Default)]
pub(crate) struct Hints {
    /// Each copy and its source, which is an older block.
    pub(crate) copies: Vec<(Block, Block)>,
    /// The blocks that now jump, each with the slot of the branch that was there.
    pub(crate) decided: Vec<(Block, usize)>,
    pub(crate) strides: Vec<Stride>,
    pub(crate) implied_checks: Vec<Inst>,
    /// In the order of their removal, each with the instruction that followed it then.
    pub(crate) removed_stores: Vec<(Inst, Inst)>,
}

/// What the embedder has promised, and the target's byte order.
#[derive(Clone, Copy)]
pub(crate) struct Premises<'a> {
    /// Whether no other thread touches the memory of an access with these flags.
    pub(crate) is_unshared: &'a dyn Fn(MemFlagsData) -> bool,
    pub(crate) writes_nothing: &'a dyn Fn(FuncRef) -> bool,
    pub(crate) is_pure: &'a dyn Fn(FuncRef) -> bool,
    pub(crate) is_little_endian: bool,
}

#[cfg(test)]
#[cfg_attr(cranelift_since = "138", allow(dead_code))] // Its unit tests need the CLIF reader.
impl Premises<'_> {
    pub(crate) const NONE: Self = Self {
        is_unshared: &|_| false,
        writes_nothing: &|_| false,
        is_pure: &|_| false,
        is_little_endian: true,
    };
}

/// Confirms that `after` behaves as `before` does. `before` must pass Cranelift's verifier and
/// have no value aliases.
pub(crate) fn check_pass(
    proof: Proof,
    before: &Function,
    after: &Function,
    hints: &Hints,
    premises: Premises,
) -> Result<(), Objection> {
    let work = Work::for_function(after);
    check_within(proof, [before, after], hints, premises, &work)
}

pub(crate) fn check_within(
    proof: Proof,
    [before, after]: [&Function; 2],
    hints: &Hints,
    premises: Premises,
    work: &Work,
) -> Result<(), Objection> {
    let attempt = |tactic, work: &Work| {
        let motion = |after: &Function| check_motion(tactic, before, after, hints, premises, work);
        match proof {
            Proof::Strides => motion(&strides::restore(before, after, &hints.strides, work)?),
            Proof::Remainders => motion(&remainders::restore(before, after)?),
            Proof::Folds => motion(&folds::restore(before, after)?),
            Proof::Bounds => motion(&bounds::restore(before, after)?),
            Proof::Blocks => blocks::check_blocks(before, after),
            Proof::Symbols => symbols::check_symbols(before, after),
            Proof::Slots => slots::check_slots(before, after, premises, work),
            Proof::Stores => stores::check_stores(tactic, before, after, hints, premises, work),
            Proof::Motion => motion(after),
        }
    };
    // Each has a limit of its own, so that a search without end hides no reason of the first.
    let unspent = work.another();
    let verdict = attempt(Tactic::Pairing, work).or_else(|fault| {
        let mut others = [Tactic::Subtraction, Tactic::LateSubtraction].into_iter();
        let is_proven = others.any(|tactic| attempt(tactic, &unspent.another()).is_ok());
        is_proven.then_some(()).ok_or(fault)
    });
    verdict.map_err(|mut fault| {
        // Without work left every proof fails, whatever the truth.
        if work.is_exhausted() {
            fault.reason = Reason::WorkLimit;
        }
        // It may name an instruction that a proof has put back.
        fault.inst = fault.inst.filter(|&inst| after.dfg.inst_is_valid(inst));
        Objection::new(fault, before, after)
    })
}

fn check_motion(
    tactic: Tactic,
    before: &Function,
    after: &Function,
    hints: &Hints,
    premises: Premises,
    work: &Work,
) -> Result<(), Fault> {
    if !same_declarations(before, after) || before.sized_stack_slots != after.sized_stack_slots {
        return Err(Fault::general(Reason::Declarations));
    }
    let graph = Graph::pair(before, after, hints)?;
    let mut model = Model::new([before, after], &graph, premises, work)?;
    let mut traces = read::traces(&mut model)?;
    for (node, pair) in &traces {
        effects::check_effects(before, after, pair, graph.nodes[node].decided.is_some())?;
    }
    effects::check_patchable_calls(&model)?;
    let mut prover = Prover::new(model, tactic);
    decisions::check_decisions(&mut prover, &mut traces, hints)?;
    for (node, pair) in &traces {
        spectre::check_guards(&mut prover, node, pair)?;
    }
    for pair in traces.values() {
        effects::check_operands(&mut prover, pair)?;
    }
    polls::check_polls(&mut prover, &traces, hints)?;
    demands::check_demands(prover, &traces)
}

/// Whether a reference to a callee, symbol or region means the same in both functions.
fn same_declarations(before: &Function, after: &Function) -> bool {
    let (old, new) = (&before.dfg, &after.dfg);
    before.signature == after.signature
        && before.dynamic_stack_slots == after.dynamic_stack_slots
        && before.global_values == after.global_values
        && before.stack_limit == after.stack_limit
        && before.params.user_named_funcs() == after.params.user_named_funcs()
        && old.dynamic_types == new.dynamic_types
        && old.signatures == new.signatures
        && old.ext_funcs == new.ext_funcs
        && old
            .constants
            .iter()
            .all(|(&handle, bits)| new.constants.get(handle) == bits)
        && old.immediates == new.immediates
        && old.alias_regions == new.alias_regions
}
