//! Makes a changed function safe to optimise again, as when it is inlined, or is compiled with the
//! embedder's own ISA by mistake. Neither edit changes the machine code.

use super::{Scratch, anchors};
use cranelift_codegen::cursor::{Cursor, FuncCursor};
use cranelift_codegen::ir::{Function, InstBuilder};

pub(crate) fn seal(func: &mut Function, scratch: &mut Scratch) {
    if scratch.has_can_move {
        anchors::revoke_anchored(func);
    }
    // Cranelift replaces a load in a loop by an equal one in front of it, unless a barrier is between.
    for header in scratch.exposed_polls.keys() {
        if scratch.exposed_polls.contains(header) {
            let mut cursor = FuncCursor::new(func).at_first_insertion_point(header);
            cursor.ins().sequence_point();
        }
    }
}
