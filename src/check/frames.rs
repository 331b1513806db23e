//! Which stack slots only the function's own loads and stores can reach, and until when.

use super::graph::{destinations, dominators_of};
use super::opcodes::{Class, Effect, Shape, access_size, classify, stack_address};
use cranelift_codegen::entity::{EntitySet, SecondaryMap};
use cranelift_codegen::ir::{
    Block, DebugTag, Function, Inst, InstructionData, Opcode, StackSlot, Value,
};
use rustc_hash::FxHashMap;

/// A block, and a position in it.
type Site = (Block, usize);

#[derive(Clone, Copy)]
struct Address {
    slot: StackSlot,
    offset: Option<i64>,
}

#[derive(Default)]
pub(super) struct Frames {
    sizes: SecondaryMap<StackSlot, u32>,
    accesses: FxHashMap<Inst, Address>,
    sites: FxHashMap<Inst, Site>,
    successors: SecondaryMap<Block, Vec<Block>>,
    escapes: FxHashMap<StackSlot, Vec<Site>>,
    /// The slots that a runtime can find.
    known: EntitySet<StackSlot>,
    is_frame_known: bool,
    /// By slot: from which position on it has escaped in each block.
    escaped: FxHashMap<StackSlot, FxHashMap<Block, usize>>,
    /// Work that has not yet been charged for.
    pub(super) steps: usize,
}

impl Frames {
    pub(super) fn new(func: &Function) -> Self {
        let mut frames = Self::default();
        for (slot, data) in &func.sized_stack_slots {
            frames.sizes[slot] = data.size;
            frames.known.extend(data.key.map(|_| slot));
        }
        if func.sized_stack_slots.is_empty() {
            return frames;
        }
        let (mut addresses, mut constants) = (FxHashMap::default(), FxHashMap::default());
        for &block in dominators_of(func).cfg_rpo() {
            let calls = destinations(func, block).iter();
            frames.successors[block] = calls
                .map(|call| call.block(&func.dfg.value_lists))
                .collect();
            for (position, inst) in func.layout.block_insts(block).enumerate() {
                frames.sites.insert(inst, (block, position));
                if let Some(bits) = super::decisions::fold_inst(func, inst, &constants) {
                    constants.insert(func.dfg.first_result(inst), bits);
                }
                frames.read(func, inst, &mut addresses, &constants);
            }
        }
        frames
    }

    fn read(
        &mut self,
        func: &Function,
        inst: Inst,
        addresses: &mut FxHashMap<Value, Address>,
        constants: &FxHashMap<Value, u64>,
    ) {
        let (dfg, data) = (&func.dfg, func.dfg.insts[inst]);
        let used: Vec<Value> = dfg.inst_values(inst).collect();
        let mut pointers: Vec<(usize, Address)> = (used.iter().enumerate())
            .filter_map(|(index, value)| Some((index, *addresses.get(value)?)))
            .collect();
        let class = classify(dfg, &data);
        match (data.opcode(), &pointers[..]) {
            _ if let Some((slot, offset)) = stack_address(data) => {
                addresses.insert(
                    dfg.first_result(inst),
                    Address {
                        slot,
                        offset: Some(offset),
                    },
                );
            }
            (opcode @ Opcode::Iadd, &[(index, base)])
            | (opcode @ Opcode::Isub, &[(index @ 0, base)]) => {
                let unused = 64 - dfg.value_type(used[index]).bits();
                let by = constants
                    .get(&used[1 - index])
                    .map(|bits| (bits << unused).cast_signed() >> unused);
                let by = by.map(|by| {
                    if opcode == Opcode::Isub {
                        by.wrapping_neg()
                    } else {
                        by
                    }
                });
                let offset = base
                    .offset
                    .zip(by)
                    .map(|(start, by)| start.wrapping_add(by));
                addresses.insert(dfg.first_result(inst), Address { offset, ..base });
                pointers.clear();
            }
            (_, &[.., (index, base)])
                if index + 1 == used.len()
                    && matches!(class, Class::Load | Class::Effect(Effect::Store)) =>
            {
                let by = i64::from(data.load_store_offset().unwrap_or(0));
                let offset = base.offset.map(|start| start.wrapping_add(by));
                self.accesses.insert(inst, Address { offset, ..base });
                pointers.pop();
            }
            (Opcode::StackSwitch | Opcode::GetFramePointer | Opcode::GetStackPointer, _) => {
                self.is_frame_known = true;
            }
            _ => {}
        }
        let is_watched = class == Class::Effect(Effect::Barrier) && data.memflags().is_some();
        for (_, Address { slot, .. }) in pointers {
            self.escapes
                .entry(slot)
                .or_default()
                .push(self.sites[&inst]);
            self.known.extend(is_watched.then_some(slot));
        }
        let roots = dfg.user_stack_map_entries(inst).unwrap_or_default();
        self.known.extend(roots.iter().map(|root| root.slot));
        for tag in func.debug_tags.get(inst) {
            if let &DebugTag::StackSlot(slot) = tag {
                self.known.insert(slot);
            }
        }
        if let InstructionData::Load { .. } | InstructionData::Store { .. } = data {
            self.is_frame_known |= self.strays(inst, access_size(Shape::of(func, inst)));
        }
    }

    fn strays(&self, access: Inst, size: u32) -> bool {
        self.accesses
            .get(&access)
            .is_some_and(|&Address { slot, offset }| {
                let last = i64::from(self.sizes[slot]) - i64::from(size);
                offset.is_some_and(|offset| !(0..=last).contains(&offset))
            })
    }

    pub(super) fn size(&self, slot: StackSlot) -> u32 {
        self.sizes[slot]
    }

    pub(super) fn slot_of(&self, access: Inst) -> Option<StackSlot> {
        Some(self.accesses.get(&access)?.slot)
    }

    /// The first byte of its slot that `access` touches, unless it has an index.
    pub(super) fn offset_of(&self, access: Inst) -> Option<u32> {
        self.accesses.get(&access)?.offset?.try_into().ok()
    }

    fn is_hidden(&self, slot: StackSlot) -> bool {
        !self.is_frame_known && !self.known.contains(slot)
    }

    pub(super) fn never_escapes(&self, slot: StackSlot) -> bool {
        self.is_hidden(slot) && !self.escapes.contains_key(&slot)
    }

    pub(super) fn lets_escape(&self, inst: Inst, slot: StackSlot) -> bool {
        let site = self.sites.get(&inst);
        (self.escapes.get(&slot)).is_some_and(|sites| site.is_some_and(|site| sites.contains(site)))
    }

    /// Whether the slot has not escaped on any path to `inst`, or by it.
    pub(super) fn is_private_at(&mut self, slot: StackSlot, inst: Inst) -> bool {
        let Some(&(block, position)) = self.sites.get(&inst).filter(|_| self.is_hidden(slot))
        else {
            return false;
        };
        let escaped = self.escaped.entry(slot).or_insert_with(|| {
            let mut escaped = FxHashMap::<Block, usize>::default();
            let mut pending = self.escapes.get(&slot).cloned().unwrap_or_default();
            while let Some((block, position)) = pending.pop() {
                self.steps += 1;
                let first = escaped.entry(block).or_insert_with(|| {
                    pending.extend(self.successors[block].iter().map(|&to| (to, 0)));
                    position
                });
                *first = position.min(*first);
            }
            escaped
        });
        escaped.get(&block).is_none_or(|&first| position < first)
    }
}

/// The values that point into the frame on every path.
pub(super) fn frame_addresses(func: &Function) -> EntitySet<Value> {
    let (dfg, mut addresses) = (&func.dfg, EntitySet::new());
    if func.sized_stack_slots.is_empty() {
        return addresses;
    }
    // By value: the sums and parameters that it flows into.
    let mut users = FxHashMap::<Value, Vec<Value>>::default();
    let (mut pending, mut inputs) = (
        Vec::new(),
        FxHashMap::<Value, Vec<Option<Value>>>::default(),
    );
    for block in func.layout.blocks() {
        for inst in func.layout.block_insts(block) {
            if stack_address(dfg.insts[inst]).is_some() {
                pending.push(dfg.first_result(inst));
            }
            let summands = match dfg.insts[inst].opcode() {
                Opcode::Iadd => 2,
                Opcode::Isub => 1,
                _ => 0,
            };
            for &summand in &dfg.inst_args(inst)[..summands] {
                users
                    .entry(summand)
                    .or_default()
                    .push(dfg.first_result(inst));
            }
        }
        for call in destinations(func, block) {
            let params = dfg.block_params(call.block(&dfg.value_lists));
            for (argument, &param) in call.args(&dfg.value_lists).zip(params) {
                inputs.entry(param).or_default().push(argument.as_value());
                if let Some(value) = argument.as_value() {
                    users.entry(value).or_default().push(param);
                }
            }
        }
    }
    let users_of = |value| users.get(&value).into_iter().flatten().copied();
    while let Some(value) = pending.pop() {
        if addresses.insert(value) {
            pending.extend(users_of(value));
        }
    }
    let is_mixed =
        |all: &[Option<Value>]| !all.iter().all(|v| v.is_some_and(|v| addresses.contains(v)));
    pending.extend(
        inputs
            .iter()
            .filter(|(_, all)| is_mixed(all))
            .map(|(&param, _)| param),
    );
    while let Some(value) = pending.pop() {
        if addresses.remove(value) {
            pending.extend(users_of(value));
        }
    }
    addresses
}
