//! What the passes know of memory: effects, addresses, stack slots, and the flags of accesses.

mod address;
mod alias;
mod anchors;
pub(crate) mod can_move;
mod conversion;
mod effects;
mod escape;
pub(crate) mod fences;
mod linear;

pub(crate) use address::{Location, access_size, address_operand};
pub(crate) use alias::{Footprint, Privacy, PrivateSlot};
pub(crate) use anchors::{Promises, revoke_anchored};
pub(crate) use conversion::{cast, conversions, extension, integer_of_size};
pub(crate) use effects::{Hazard, Reads, Summary, access_flags, is_plain, mixes_regions};
pub(crate) use escape::{Exposure, SlotAccess, Slots};
pub(crate) use linear::{Linear, Substitution};
