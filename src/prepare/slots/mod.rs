//! Scalar replacement: a stack slot that nothing else can reach becomes SSA values, field by field.
//!
//! ```text
//!     store v1, ss0+8             ; goes, and so does the slot's space in the frame
//!     v2 = uload8.i32 ss0+8       ; becomes uextend (ireduce v1)
//! ```
//!
//! A slot that escapes later keeps its stores, and only its loads until then become values. One
//! with an index stays in memory, but loses its stores if nothing reads it.

mod fields;
mod pieces;
mod rename;

use crate::cost::instructions::ACCESS;
use crate::flow::{Flow, Graph};
use crate::memory::{Exposure, SlotAccess, Slots};
use crate::pass::Pass;
use crate::{Cause, Stop, Technique};
use cranelift_codegen::entity::SecondaryMap;
use cranelift_codegen::ir::{Function, StackSlot};
use fields::Fields;
use rename::Renaming;

/// What becomes of a slot.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Fate {
    #[default]
    Stays,
    /// Nothing reads it.
    Unread,
    Promoted,
    /// Its loads become values while it is private.
    Forwarded,
}

impl Fate {
    fn goes(self) -> bool {
        matches!(self, Self::Unread | Self::Promoted)
    }
}

type Fates = SecondaryMap<StackSlot, Fate>;

pub(crate) fn promote(pass: &mut Pass, slots: &mut Slots) -> Result<(), Stop> {
    let is_allowed = pass.rules.allows(Technique::SlotPromotion) && pass.rules.options.load_motion;
    if pass.ctx.func.sized_stack_slots.is_empty() || !is_allowed {
        return Ok(());
    }
    pass.refresh()?;
    slots.analyse(&pass.ctx.func, &pass.flow.graph, &mut pass.meter)?;
    let mut fates = choose(&pass.ctx.func, pass.flow, slots);
    let fields = Fields::divide(&pass.ctx.func, pass.rules, &slots.accesses, &mut fates);
    pass.wants_repeat = slots.holders.iter().any(|&holder| fates[holder].goes());
    if !pass.wants_repeat {
        explain(pass, slots, &fates);
    }
    let is_rewritten =
        |access: &&SlotAccess| access.is_private && fates[access.slot] != Fate::Stays;
    let accesses: Vec<SlotAccess> = slots
        .accesses
        .iter()
        .filter(is_rewritten)
        .copied()
        .collect();
    if accesses.is_empty() {
        return Ok(());
    }
    pass.weigh()?;
    let graph = std::mem::take(&mut pass.flow.graph);
    let renaming = Renaming::plan(&graph, &fields, &accesses, &mut pass.meter);
    let result = renaming.map(|renaming| {
        if renaming.fits(&pass.ctx.func) {
            let calls = graph[Graph::ENTRY].frequency.max(1.0);
            report(pass, &accesses, &fates, |access| {
                graph[access.block].frequency / calls
            });
            renaming.apply(&mut pass.ctx.func, pass.substitutes, &accesses, |slot| {
                fates[slot].goes()
            });
            remove_slots(&mut pass.ctx.func, slots, &fates);
        }
    });
    pass.flow.graph = graph;
    pass.may_have_dead_code |= pass.has_edited;
    pass.substitute();
    Ok(result?)
}

fn choose(func: &Function, flow: &Flow, slots: &Slots) -> Fates {
    #[derive(Clone, Copy, Default)]
    struct Usage {
        is_used: bool,
        is_read: bool,
        is_read_in_loop: bool,
        is_indexed: bool,
    }
    let mut usages = SecondaryMap::<StackSlot, Usage>::with_capacity(func.sized_stack_slots.len());
    for access in slots.accesses.iter().filter(|access| access.is_private) {
        let usage = &mut usages[access.slot];
        usage.is_used = true;
        usage.is_indexed |= access.offset.is_none();
        usage.is_read |= !access.is_store;
        usage.is_read_in_loop |=
            !access.is_store && flow.graph[access.block].innermost_loop.is_some();
    }
    let mut fates = Fates::with_capacity(func.sized_stack_slots.len());
    for (slot, usage) in usages.iter().filter(|(_, usage)| usage.is_used) {
        fates[slot] = match slots.exposures[slot] {
            Exposure::Private if !usage.is_read => Fate::Unread,
            _ if usage.is_indexed => Fate::Stays,
            Exposure::Private => Fate::Promoted,
            Exposure::Escapes(_) if usage.is_read_in_loop => Fate::Forwarded,
            _ => Fate::Stays,
        };
    }
    fates
}

/// One remark for each slot, at its first access.
fn report(
    pass: &mut Pass,
    accesses: &[SlotAccess],
    fates: &Fates,
    runs: impl Fn(&SlotAccess) -> f64,
) {
    let mut savings = SecondaryMap::<StackSlot, Option<f64>>::new();
    for access in accesses {
        let goes = !access.is_store || fates[access.slot].goes();
        *savings[access.slot].get_or_insert(0.0) += ACCESS.times(runs(access) * f64::from(goes));
    }
    for access in accesses {
        if let Some(saving) = savings[access.slot].take() {
            pass.report.moves.promoted_slots += 1;
            pass.note_applied(Technique::SlotPromotion, access.inst, saving);
        }
    }
}

/// Says why each slot that a loop reads stays in memory.
fn explain(pass: &mut Pass, slots: &Slots, fates: &Fates) {
    if !pass.rules.options.remarks {
        return;
    }
    let mut is_told = SecondaryMap::<StackSlot, bool>::new();
    for access in &slots.accesses {
        if let Exposure::Escapes(by) = slots.exposures[access.slot]
            && fates[access.slot] == Fate::Stays
            && pass.flow.graph[access.block].innermost_loop.is_some()
            && !std::mem::replace(&mut is_told[access.slot], true)
        {
            pass.note_stayed(access.inst, access.block, Cause::Escapes, Some(by));
        }
    }
}

/// A slot keeps its number, which an embedder may hold.
fn remove_slots(func: &mut Function, slots: &Slots, fates: &Fates) {
    for &(inst, slot) in &slots.addresses {
        if fates[slot].goes() {
            func.layout.remove_inst(inst);
            let data = &mut func.sized_stack_slots[slot];
            (data.size, data.align_shift) = (0, 0);
        }
    }
}
