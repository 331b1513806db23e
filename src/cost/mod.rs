//! The cost model: the prices and limits that passes share, each with its unit and its reason.
//! Nothing here reads a function, and no value of any of them can make code wrong.

mod custom;
pub(crate) mod effort;
mod family;
pub(crate) mod frequency;
pub(crate) mod growth;
pub(crate) mod instructions;
mod noise;
mod price;
pub(crate) mod registers;
mod target;

pub use custom::InstructionCosts;
pub(crate) use effort::{Effort, Stake};
pub(crate) use family::Family;
pub(crate) use noise::Noise;
pub(crate) use price::{Price, Scale};
pub(crate) use registers::{Overheads, RegisterClass};
pub(crate) use target::{PriceTable, Target};
