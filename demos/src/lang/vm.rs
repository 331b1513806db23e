//! The layout that compiled code shares with the runtime.
//!
//! Every function's first parameter points at the context, an array of 64-bit slots: the stack
//! limit, the host's routines, the program's functions, and then globals, arguments and strings.
//! A record is one word for each field. An array is its length, then its elements.

use cranelift_codegen::ir::TrapCode;

/// The size in bytes of a slot, a field and an array's length.
pub const WORD: i32 = 8;

/// The trap code of an index that is out of bounds.
pub const BAD_INDEX: TrapCode = TrapCode::HEAP_OUT_OF_BOUNDS;

/// An index into the context.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Slot(pub usize);

impl Slot {
    /// The lowest address that the stack may reach.
    pub const STACK_LIMIT: Self = Self(0);

    /// Holds the address of a routine of the host.
    pub fn routine(routine: Routine) -> Self {
        Self(1 + routine as usize)
    }

    /// Holds the address of the current code of the program's function number `index`.
    pub fn function(index: usize) -> Self {
        Self(1 + Routine::ALL.len() + index)
    }

    /// The distance in bytes from the start of the context.
    pub fn offset(self) -> i32 {
        // The limit on source size keeps this far from overflow.
        self.0 as i32 * WORD
    }
}

/// A routine of the host that compiled code calls.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Routine {
    /// `(words, line) -> record`
    NewRecord,
    /// `(length, element size, line) -> array`
    NewArray,
    /// Each print routine takes a value and the character to put after it.
    PrintInt,
    PrintFloat,
    PrintBool,
    PrintText,
    Sin,
    Cos,
    Exp,
    Log,
    Pow,
}

impl Routine {
    pub const ALL: [Self; 11] = [
        Self::NewRecord,
        Self::NewArray,
        Self::PrintInt,
        Self::PrintFloat,
        Self::PrintBool,
        Self::PrintText,
        Self::Sin,
        Self::Cos,
        Self::Exp,
        Self::Log,
        Self::Pow,
    ];
}
