//! Keeps Cranelift's optimiser from ending a wait loop's reads.
//!
//! It replaces a load in a loop by an equal one in front of it, unless the loop may write that
//! memory. The stage removes stores from loops and puts copies in front of them, so it can bring
//! that about where stock Cranelift would not. A `sequence_point` forbids it, and emits no code.
//!
//! ```text
//!     v1 = load.i32 v0        ; the copied test
//!     brif v1, block2, block1
//! block1:
//!     sequence_point
//!     v2 = load.i32 v0        ; would become v1
//!     brif v2, block2, block1
//! ```

use super::{Reads, Summary, access_flags, is_plain};
use crate::clif::{defining_block, definition, integer_constant};
use crate::flow::{Flow, LoopId};
use crate::opcodes::{Kind, View};
use crate::sharing::Unshared;
use cranelift_codegen::cursor::{Cursor, FuncCursor};
use cranelift_codegen::entity::SecondaryMap;
use cranelift_codegen::ir::{AliasRegion, Function, Inst, InstBuilder, Opcode, Value};
use rustc_hash::{FxHashMap, FxHashSet};

/// How many instructions of an address are looked at.
const FUEL: u32 = 24;

/// Fences each loop with a plain load that Cranelift might merge, and returns the fences.
pub(crate) fn insert(func: &mut Function, flow: &Flow, unshared: &Unshared) -> Vec<Inst> {
    let Flow { graph, loops, .. } = flow;
    if loops.len() == 0 {
        return Vec::new();
    }
    let mut effects = SecondaryMap::<LoopId, Summary>::new();
    let (mut loads, mut written) = (Vec::new(), FxHashSet::default());
    for info in graph.blocks().map(|block| &graph[block]) {
        let Some(id) = info.innermost_loop.expand().filter(|_| !unshared.is_all) else {
            continue;
        };
        for inst in func.layout.block_insts(info.block) {
            if effects[id].has_fence() {
                break;
            }
            let view = View::of(&func.dfg, inst);
            effects[id].add(&func.dfg, view.data, view.kind);
            if view.kind == Kind::Load && is_plain(&func.dfg, unshared, inst) {
                loads.push((id, inst));
            } else if view.kind == Kind::Store {
                written.insert((id, region(func, inst)));
            }
        }
    }
    for id in loops.inner_first() {
        if let Some(parent) = loops[id].parent.expand() {
            let inner = effects[id];
            effects[parent].include(inner);
        }
    }
    let mut fences = Vec::new();
    for (id, load) in loads {
        let has_stores = effects[id].may_clobber(Reads::Anything);
        let analysis = Variance {
            func,
            flow,
            id,
            has_stores,
        };
        if !effects[id].has_fence()
            && !written.contains(&(id, region(func, load)))
            && analysis.varies(func.dfg.inst_args(load)[0], &mut { FUEL }) != Some(true)
        {
            let header = graph[loops[id].header].block;
            let fence =
                (FuncCursor::new(func).at_first_insertion_point(header).ins()).sequence_point();
            effects[id].add(&func.dfg, &func.dfg.insts[fence], Kind::Call);
            fences.push(fence);
        }
    }
    fences
}

/// Keeps Cranelift from dropping a loop's store for one that overwrites it on the way out: it
/// overlooks who reads the word on the way round. Returns the fences, each in front of a store
/// that is one anyway.
pub(crate) fn separate_stores(func: &mut Function, flow: &Flow) -> Vec<Inst> {
    let (graph, dfg) = (&flow.graph, &func.dfg);
    let shape = |inst| {
        let view = View::of(dfg, inst);
        let offset = view.data.load_store_offset();
        (view.kind == Kind::Store && region(func, inst).is_none())
            .then(|| (view.opcode, dfg.ctrl_typevar(inst), offset))
    };
    let is_fence = |&inst: &Inst| View::of(dfg, inst).kind == Kind::Call || shape(inst).is_some();
    // The block that ends with such a store, or `None` if several do.
    let mut homes = FxHashMap::default();
    for info in graph.blocks().map(|block| &graph[block]) {
        if info.innermost_loop.is_some()
            && let Some(last) = func.layout.block_insts(info.block).rfind(is_fence)
            && let Some(shape) = shape(last)
        {
            let home = homes.entry(shape).and_modify(|home| *home = None);
            home.or_insert(Some(info.block));
        }
    }
    let overwriter = |block| {
        let home = |inst| homes.get(&shape(inst)?);
        let mut insts = func.layout.block_insts(block);
        insts.find(|&inst| home(inst).is_some_and(|&home| home != Some(block)))
    };
    let blocks = func.layout.blocks().filter(|_| !homes.is_empty());
    let stores: Vec<Inst> = blocks.filter_map(overwriter).collect();
    let fence = |store| FuncCursor::new(func).at_inst(store).ins().sequence_point();
    stores.into_iter().map(fence).collect()
}

fn region(func: &Function, access: Inst) -> Option<AliasRegion> {
    access_flags(&func.dfg, &func.dfg.insts[access]).alias_region()
}

struct Variance<'a> {
    func: &'a Function,
    flow: &'a Flow,
    id: LoopId,
    /// A store could supply a load, and so make it invariant.
    has_stores: bool,
}

impl Variance<'_> {
    /// Whether Cranelift is certain to take `value` for one that changes in the loop, or for one
    /// that does not.
    fn varies(&self, value: Value, fuel: &mut u32) -> Option<bool> {
        use Opcode as O;
        let (dfg, Flow { graph, loops, .. }) = (&self.func.dfg, self.flow);
        *fuel = fuel.checked_sub(1)?;
        if !loops.contains(graph, self.id, graph.id(defining_block(self.func, value)?)) {
            return Some(false);
        }
        let Some(inst) = definition(dfg, value) else {
            return Some(true);
        };
        let (view, args) = (View::of(dfg, inst), dfg.inst_args(inst));
        let mut varying = 0;
        for &operand in args {
            varying += usize::from(self.varies(operand, fuel)?);
        }
        let constant = || args.iter().find_map(|&arg| integer_constant(dfg, arg));
        let keeps_variance = match (view.kind, view.opcode) {
            (Kind::Load, _) if self.has_stores => return None,
            (Kind::Constant | Kind::Pure | Kind::Load, _) if varying == 0 => return Some(false),
            (Kind::Load, _) | (_, O::Iadd | O::Isub | O::Uextend | O::Sextend | O::Ireduce) => true,
            (_, O::Imul | O::Ishl | O::Band) => constant().is_some_and(|bits| bits != 0),
            _ => false,
        };
        (keeps_variance && varying == 1).then_some(true)
    }
}
