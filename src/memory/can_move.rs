//! Keeps `can_move` true. The flag says that a load is safe wherever its address is known, and so
//! speaks only for the address as the front end computed it:
//!
//! ```text
//!     brif v1, block1(v1), block2
//! block1(v2: i64):
//!     v3 = load.i64 notrap can_move v2    ; true of v2, and false of v1
//! ```
//!
//! A pass that replaces a value revokes it then and there. Cranelift's own replacements are covered
//! by [`anchors`](super::anchors).

use super::effects::{access_flags, interned};
use crate::version;
use cranelift_codegen::ir::{Function, Inst, InstructionData, MemFlags};

/// Whether any access may have the flag. Most front ends never set it.
pub(crate) fn is_used(func: &Function) -> bool {
    interned(func).any(|handle| func.dfg.mem_flags[handle].can_move())
}

/// Whether Cranelift can number the twin without `can_move` of every set of flags.
pub(crate) fn can_be_revoked(func: &Function) -> bool {
    let half = MemFlags::with_number(u32::from(u16::MAX / 2));
    half.is_some_and(|half| !func.dfg.mem_flags.is_valid(half))
}

/// Takes the flag from `inst`, if it has it.
pub(crate) fn revoke(func: &mut Function, inst: Inst) {
    let dfg = &mut func.dfg;
    let old = access_flags(dfg, &dfg.insts[inst]);
    if !old.can_move() {
        return;
    }
    let new = version::without_can_move(old);
    if let (Ok(new), InstructionData::Load { flags, .. }) =
        (dfg.mem_flags.insert(new), &mut dfg.insts[inst])
    {
        *flags = new;
    }
}
