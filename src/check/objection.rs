//! Why the checker refuses a rewrite.

use cranelift_codegen::ir::{Function, Inst};
use std::fmt;

/// What is wrong. Each `Inst` here belongs to the function before the rewrite.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Reason {
    /// The signature, or a table that instructions refer to, has changed.
    Declarations,
    /// The rewritten function is not well-formed SSA.
    Malformed,
    /// A branch leads somewhere else.
    ControlFlow,
    /// A store, call or branch is new, or differs from this one in more than its operands.
    Effect(Option<Inst>),
    /// The operand with this index is not proven equal to that of the original.
    Operand(usize, Inst),
    /// A Spectre guard has moved or changed, or a new parameter holds its condition or its result.
    SpectreGuard,
    /// This patchable call has been copied.
    Copied(Inst),
    /// A load has `can_move`, and its address is known where the original's flag does not speak.
    UntrueFlag,
    /// This poll may be left out for a whole iteration.
    LostPoll(Inst),
    /// This check may not have been made yet.
    LostTrap(Inst),
    /// A load or check runs ahead of this effect or check.
    Overtakes(Inst),
    /// A load or check differs from this, its origin, in flags, trap code or source location.
    Relabelled(Inst),
    /// A load or check runs on a path that leaves by this instruction without it.
    Speculated(Inst),
    /// A load or check runs ahead of a loop that may never end.
    EndlessLoop,
    /// This branch or check has gone, and is not shown to be decided.
    Undecided(Inst),
    /// This instruction has gone.
    Removed(Inst),
    /// A new store may write what the original has not, or too late.
    NewStore,
    /// A value is computed in another way, which is not shown to give the same.
    Identity,
    /// The proof was too long.
    WorkLimit,
}

impl Reason {
    fn original(self) -> Option<Inst> {
        match self {
            Self::Effect(inst) => inst,
            Self::Operand(_, inst)
            | Self::Copied(inst)
            | Self::Undecided(inst)
            | Self::Removed(inst)
            | Self::LostPoll(inst)
            | Self::LostTrap(inst)
            | Self::Overtakes(inst)
            | Self::Relabelled(inst)
            | Self::Speculated(inst) => Some(inst),
            Self::Declarations
            | Self::Malformed
            | Self::ControlFlow
            | Self::SpectreGuard
            | Self::UntrueFlag
            | Self::NewStore
            | Self::Identity
            | Self::EndlessLoop
            | Self::WorkLimit => None,
        }
    }
}

/// A reason, and the instruction of the rewritten function at which it arose.
#[derive(Clone, Copy, Debug)]
pub(super) struct Fault {
    pub(super) inst: Option<Inst>,
    pub(super) reason: Reason,
}

impl Fault {
    pub(super) fn at(inst: Inst, reason: Reason) -> Self {
        let inst = Some(inst);
        Self { inst, reason }
    }

    pub(super) fn general(reason: Reason) -> Self {
        Self { inst: None, reason }
    }
}

/// The first thing that the checker could not prove.
#[derive(Clone, Debug)]
pub(crate) struct Objection {
    reason: Reason,
    /// The instructions are kept as text, because the rewritten function is about to be dropped.
    rewritten: Option<String>,
    original: Option<String>,
}

impl Objection {
    pub(super) fn new(fault: Fault, before: &Function, after: &Function) -> Self {
        Self {
            reason: fault.reason,
            rewritten: fault.inst.map(|inst| quote(after, inst)),
            original: fault.reason.original().map(|inst| quote(before, inst)),
        }
    }
}

fn quote(func: &Function, inst: Inst) -> String {
    let text = func.dfg.display_inst(inst);
    match func.layout.inst_block(inst) {
        Some(block) => format!("`{text}` in {block}"),
        None => format!("`{text}`"),
    }
}

impl fmt::Display for Objection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(rewritten) = &self.rewritten {
            write!(f, "at {rewritten}: ")?;
        }
        match self.reason {
            Reason::Declarations => f.write_str("the function's declarations have changed"),
            Reason::Malformed => f.write_str("the rewritten function is not well-formed SSA"),
            Reason::ControlFlow => f.write_str("control flow differs from the original's"),
            Reason::Effect(None) => f.write_str("the original has no such effect here"),
            Reason::Effect(Some(_)) => f.write_str("the next effect should be"),
            Reason::Operand(index, _) => write!(f, "operand {index} may differ from that of"),
            Reason::SpectreGuard => {
                f.write_str("a Spectre guard, its condition or its result has moved")
            }
            Reason::Copied(_) => f.write_str("there is a second copy of the patchable call in"),
            Reason::UntrueFlag => f.write_str(
                "its flags say `can_move` of an address that the original does not vouch for",
            ),
            Reason::LostPoll(_) => {
                f.write_str("a loop no longer makes, on every iteration, the poll in")
            }
            Reason::LostTrap(_) => f.write_str("some path has not yet made the check of"),
            Reason::Overtakes(_) => f.write_str("it may fault, and runs ahead of"),
            Reason::Relabelled(_) => {
                f.write_str("its flags, trap code or source location differ from those of")
            }
            Reason::Speculated(_) => f.write_str("it may fault, and is new on a path to"),
            Reason::EndlessLoop => {
                f.write_str("it may fault, and runs ahead of a loop that may never end")
            }
            Reason::Undecided(_) => f.write_str("some path does not decide"),
            Reason::Removed(_) => f.write_str("something may still need"),
            Reason::NewStore => {
                f.write_str("some path has not just stored this value to this word")
            }
            Reason::Identity => {
                f.write_str("a value is not shown to be the same when computed anew")
            }
            Reason::WorkLimit => f.write_str("the rewrite could not be proved within the limit"),
        }?;
        match &self.original {
            Some(original) => write!(f, " the original's {original}"),
            None => Ok(()),
        }
    }
}
