//! How much the front end tells Cranelift.

use std::fmt;

/// A way to translate programs. Each gives the same results, from different CLIF.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum FrontEnd {
    /// With alias regions, `can_move` and `readonly` wherever they are true.
    #[default]
    Annotated,
    /// With none of those, as most front ends are.
    Ordinary,
    /// As `ordinary`, and with every local variable in a stack slot.
    StackSlots,
}

impl fmt::Display for FrontEnd {
    /// The name that the command line uses.
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let value = clap::ValueEnum::to_possible_value(self).expect("none is hidden");
        formatter.pad(value.get_name())
    }
}
