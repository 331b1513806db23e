//! Escape analysis: which accesses reach a stack slot that nothing else can.
//!
//! A slot's address may be offset, and loaded or stored through. Any other use lets it escape, and
//! from there on any call or pointer may touch the slot.
//!
//! ```text
//!     v1 = stack_addr.i64 ss0
//!     v2 = iadd v1, v9
//!     store v8, v2            ; private, at an unknown offset
//!     call fn0(v1)            ; it escapes
//!     v3 = load.i64 v1        ; no longer private
//! ```

use super::access_size;
use crate::clif::{for_each_use, operands};
use crate::constants::{self, sign_extend};
use crate::flow::{BlockId, Graph};
use crate::opcodes::{Kind, View};
use crate::solver::{Exhausted, Meter};
use crate::version::stack_address;
use cranelift_codegen::entity::packed_option::PackedOption;
use cranelift_codegen::entity::{EntityRef, SecondaryMap};
use cranelift_codegen::ir::{DebugTag, Function, Inst, Opcode, StackSlot, Value};

/// Who can find a slot.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Exposure {
    #[default]
    Private,
    /// This is one of the instructions that let its address escape.
    Escapes(Inst),
    /// A runtime can, without being given its address.
    Pinned,
}

#[derive(Clone, Copy)]
pub(crate) struct SlotAccess {
    pub(crate) inst: Inst,
    pub(crate) block: BlockId,
    pub(crate) slot: StackSlot,
    /// `None` if it has an index.
    pub(crate) offset: Option<u32>,
    pub(crate) size: u32,
    pub(crate) is_store: bool,
    /// Whether no path leads here from an escape of the slot.
    pub(crate) is_private: bool,
}

#[derive(Clone, Copy, Default)]
struct Pointer {
    slot: PackedOption<StackSlot>,
    offset: Option<i32>,
}

#[derive(Default)]
pub(crate) struct Slots {
    pub(crate) exposures: SecondaryMap<StackSlot, Exposure>,
    /// In reverse postorder.
    pub(crate) accesses: Vec<SlotAccess>,
    /// The instructions that compute addresses in slots.
    pub(crate) addresses: Vec<(Inst, StackSlot)>,
    /// The slots into which the address of another is stored.
    pub(crate) holders: Vec<StackSlot>,
    /// By value.
    pointers: Vec<Pointer>,
    escapes: Vec<(Inst, BlockId, StackSlot)>,
    /// Whether the function reaches its frame by other means than a slot's own address.
    reads_frame: bool,
}

impl Slots {
    pub(crate) fn analyse(
        &mut self,
        func: &Function,
        graph: &Graph,
        meter: &mut Meter,
    ) -> Result<(), Exhausted> {
        self.exposures.clear();
        self.accesses.clear();
        self.addresses.clear();
        self.holders.clear();
        self.escapes.clear();
        self.pointers.clear();
        self.reads_frame = false;
        if func.sized_stack_slots.values().all(|slot| slot.size == 0) {
            return Ok(());
        }
        self.pointers
            .resize(func.dfg.num_values(), Pointer::default());
        let mut escaped_in = SecondaryMap::<StackSlot, PackedOption<BlockId>>::new();
        for block in graph.blocks() {
            meter.spend(graph[block].length as usize / 2)?;
            for inst in func.layout.block_insts(graph[block].block) {
                let (accesses, escapes) = (self.accesses.len(), self.escapes.len());
                self.visit(func, View::of(&func.dfg, inst), block);
                for &(.., slot) in &self.escapes[escapes..] {
                    escaped_in[slot] = block.into();
                }
                for access in &mut self.accesses[accesses..] {
                    access.is_private = escaped_in[access.slot] != block.into();
                }
            }
        }
        for (slot, data) in &func.sized_stack_slots {
            if self.reads_frame || data.key.is_some() {
                self.exposures[slot] = Exposure::Pinned;
            }
        }
        self.mark_accesses_after_escapes(graph, meter)
    }

    /// Each instruction that lets a slot escape.
    pub(crate) fn escapes(&self) -> impl Iterator<Item = (Inst, StackSlot)> {
        self.escapes.iter().map(|&(inst, _, slot)| (inst, slot))
    }

    #[inline(always)]
    fn visit(&mut self, func: &Function, view: View, block: BlockId) {
        let (dfg, inst) = (&func.dfg, view.inst);
        let args = operands(dfg, view.data);
        let pointer = |index: usize| self.pointers[args[index].index()];
        match (view.kind, view.opcode) {
            (Kind::Constant, _) => {
                if let Some((slot, offset)) = stack_address(view.data) {
                    self.define(func, inst, slot, Some(offset.into()));
                }
            }
            (Kind::Load, _) => self.access(func, view, block, pointer(0)),
            (Kind::Store, _) => {
                let (stored, address) = (pointer(0), pointer(1));
                self.holders
                    .extend(stored.slot.expand().and(address.slot.expand()));
                self.escape(args[0], inst, block);
                self.access(func, view, block, address);
            }
            (_, Opcode::Iadd | Opcode::Isub) => {
                let is_sum = view.opcode == Opcode::Iadd;
                match (pointer(0).slot.is_some(), pointer(1).slot.is_some()) {
                    (false, false) => {}
                    (true, false) => self.offset(func, inst, pointer(0), args[1], is_sum),
                    (false, true) if is_sum => self.offset(func, inst, pointer(1), args[0], true),
                    _ => args.iter().for_each(|&arg| self.escape(arg, inst, block)),
                }
            }
            (kind, _) => {
                for_each_use(func, inst, |value, _| self.escape(value, inst, block));
                if matches!(kind, Kind::Call | Kind::Fixed) {
                    self.pin(func, view);
                }
            }
        }
    }

    fn define(&mut self, func: &Function, inst: Inst, slot: StackSlot, offset: Option<i32>) {
        self.addresses.push((inst, slot));
        self.pointers[func.dfg.first_result(inst).index()] = Pointer {
            slot: slot.into(),
            offset,
        };
    }

    fn offset(&mut self, func: &Function, inst: Inst, base: Pointer, by: Value, is_sum: bool) {
        let Some(slot) = base.slot.expand() else {
            return;
        };
        let bits = constants::evaluate(&func.dfg, by).zip(constants::width(&func.dfg, by));
        let offset = base.offset.zip(bits).map(|(start, (bits, width))| {
            let distance = i128::from(sign_extend(bits, width));
            let sum = i128::from(start) + if is_sum { distance } else { -distance };
            // Beyond any frame it stays so, or at least is never taken for a known field.
            i32::try_from(sum).ok()
        });
        self.reads_frame |= offset == Some(None);
        self.define(func, inst, slot, offset.flatten());
    }

    fn access(&mut self, func: &Function, view: View, block: BlockId, pointer: Pointer) {
        let Some(slot) = pointer.slot.expand() else {
            return;
        };
        let size = access_size(&func.dfg, view.inst);
        let displacement = i64::from(view.data.load_store_offset().unwrap_or(0));
        let offset = pointer.offset.map(|start| i64::from(start) + displacement);
        let room = i64::from(func.sized_stack_slots[slot].size) - i64::from(size);
        // It touches a neighbour, and which one is for the frame's layout to say.
        self.reads_frame |= size == 0 || offset.is_some_and(|offset| offset < 0 || offset > room);
        self.accesses.push(SlotAccess {
            inst: view.inst,
            block,
            slot,
            offset: offset.map(|offset| offset as u32),
            size,
            is_store: view.kind == Kind::Store,
            is_private: true,
        });
    }

    #[inline]
    fn escape(&mut self, value: Value, user: Inst, block: BlockId) {
        if let Some(slot) = self.pointers[value.index()].slot.expand() {
            self.escapes.push((user, block, slot));
            if self.exposures[slot] == Exposure::Private {
                self.exposures[slot] = Exposure::Escapes(user);
            }
        }
    }

    fn pin(&mut self, func: &Function, view: View) {
        use Opcode as O;
        self.reads_frame |= matches!(
            view.opcode,
            O::StackSwitch | O::GetFramePointer | O::GetStackPointer
        );
        let roots = func.dfg.user_stack_map_entries(view.inst);
        let roots = roots.unwrap_or_default().iter().map(|entry| entry.slot);
        let tagged = (func.debug_tags.get(view.inst).iter()).filter_map(|tag| match *tag {
            DebugTag::StackSlot(slot) => Some(slot),
            DebugTag::User(_) => None,
        });
        // A volatile or atomic access.
        let used = operands(&func.dfg, view.data).iter();
        let watched = used
            .filter(|_| view.data.memflags().is_some())
            .filter_map(|value| self.pointers[value.index()].slot.expand());
        for slot in roots.chain(tagged).chain(watched) {
            self.exposures[slot] = Exposure::Pinned;
        }
    }

    /// A data flow problem on one word: the first 64 escaping slots that a loop touches get a bit.
    fn mark_accesses_after_escapes(
        &mut self,
        graph: &Graph,
        meter: &mut Meter,
    ) -> Result<(), Exhausted> {
        let (mut bits, mut next) = (SecondaryMap::<StackSlot, u64>::new(), 1_u64);
        for access in &self.accesses {
            if matches!(self.exposures[access.slot], Exposure::Escapes(_))
                && graph[access.block].innermost_loop.is_some()
                && bits[access.slot] == 0
            {
                (bits[access.slot], next) = (next, next << 1);
            }
        }
        let mut escaped_at_entry = vec![0; if next == 1 { 0 } else { graph.len() }];
        let escapes = self
            .escapes
            .iter()
            .map(|&(_, block, slot)| (block, bits[slot]));
        let mut pending: Vec<_> = escapes.filter(|&(_, bit)| bit != 0).collect();
        while let Some((block, escaped)) = pending.pop() {
            meter.spend(1 + graph.successors(block).len() / 4)?;
            for to in graph.successors(block).map(|edge| graph[edge].to) {
                let known = &mut escaped_at_entry[to.index()];
                if *known & escaped != escaped {
                    *known |= escaped;
                    pending.push((to, *known));
                }
            }
        }
        for access in &mut self.accesses {
            access.is_private &= match (self.exposures[access.slot], bits[access.slot]) {
                (Exposure::Private, _) => true,
                (Exposure::Pinned, _) | (_, 0) => false,
                (_, bit) => escaped_at_entry[access.block.index()] & bit == 0,
            };
        }
        Ok(())
    }
}
