//! Which memory another thread may touch.

use cranelift_codegen::ir::{DataFlowGraph, MemFlagsData};
use std::collections::BTreeSet;

/// The memory that the embedder has promised no other thread touches.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Unshared {
    pub(crate) is_all: bool,
    /// By `AliasRegionData::user_id`, which means the same in every function.
    pub(crate) regions: BTreeSet<u32>,
}

impl Unshared {
    pub(crate) fn covers(&self, dfg: &DataFlowGraph, flags: MemFlagsData) -> bool {
        let id = |region| dfg.alias_regions[region].user_id;
        self.is_all
            || (flags.alias_region()).is_some_and(|region| self.regions.contains(&id(region)))
    }
}
