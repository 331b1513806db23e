//! Runs CLIF directly, to see what native code cannot show: endless loops, exact trap locations,
//! a `notrap` that was a lie, and how often each instruction and edge ran.

use super::arithmetic::{compute, mask, signed};
use super::version::stack_address;
use super::world::{self, Ending, INITIAL_MEMORY, Input, MEMORY_SIZE, Outcome};
use super::writer::Writer;
use cranelift_codegen::entity::SecondaryMap;
use cranelift_codegen::ir::{
    AtomicRmwOp, Block, BlockArg, Endianness, ExceptionTableItem, ExceptionTag, Function, Inst,
    InstructionData, Opcode, StackSlot, TrapCode, Value,
};
use std::collections::BTreeMap;

const MEMORY_ADDRESS: u64 = 0x1000_0000;
const STACK_ADDRESS: u64 = 0x2000_0000;
const SLOT_SIZE: usize = 64;
const MOST_EDGES: usize = 1 << 20;

pub struct Run {
    pub outcome: Outcome,
    /// How often the second thread wrote while the function waited.
    pub writes: u64,
    /// Whether an access without an alias region touched what a store with one had written.
    pub mixes_regions: bool,
    executed: SecondaryMap<Inst, u64>,
    /// Each edge taken, as a block and an index into its terminator's destinations.
    path: Vec<(Block, usize)>,
}

impl Run {
    /// How many instructions of `func`, which this run is of, were executed among those `chosen`.
    pub fn count(&self, func: &Function, chosen: impl Fn(Opcode) -> bool) -> u64 {
        let counts = self.executed.iter().filter(|&(_, &count)| count > 0);
        let counts = counts.filter(|&(inst, _)| chosen(func.dfg.insts[inst].opcode()));
        counts.map(|(_, count)| count).sum()
    }

    pub fn edge_counts(&self) -> BTreeMap<(Block, usize), u64> {
        let mut counts = BTreeMap::new();
        for &edge in &self.path {
            *counts.entry(edge).or_default() += 1;
        }
        counts
    }
}

pub fn evaluate(func: &Function, input: Input) -> Run {
    evaluate_beside(func, input, None)
}

pub fn evaluate_beside(func: &Function, input: Input, writer: Option<Writer>) -> Run {
    let mut machine = Machine {
        func,
        writer,
        written_in_regions: Vec::new(),
        mixes_regions: false,
        values: vec![0; func.dfg.num_values()],
        memory: INITIAL_MEMORY.clone(),
        stack: vec![0; SLOT_SIZE * func.sized_stack_slots.len()],
        calls: Vec::new(),
        changes: 1,
        call_result: 0,
        executed: SecondaryMap::new(),
        path: Vec::new(),
    };
    let Err(ending) = machine.run(input);
    Run {
        outcome: Outcome::new(ending, machine.calls, &machine.memory),
        writes: machine.writer.map_or(0, |writer| writer.writes),
        mixes_regions: machine.mixes_regions,
        executed: machine.executed,
        path: machine.path,
    }
}

struct Machine<'a> {
    func: &'a Function,
    writer: Option<Writer>,
    /// The addresses that stores with a region have written since the last call.
    written_in_regions: Vec<u64>,
    mixes_regions: bool,
    values: Vec<u128>,
    memory: Vec<u8>,
    stack: Vec<u8>,
    calls: Vec<u64>,
    /// Grows with every change of state. A block that is entered twice at one count never ends.
    changes: u64,
    /// What `ret0` or `exn0` stands for.
    call_result: u64,
    executed: SecondaryMap<Inst, u64>,
    path: Vec<(Block, usize)>,
}

impl Machine<'_> {
    fn run(&mut self, input: Input) -> Result<std::convert::Infallible, Ending> {
        let (dfg, layout) = (&self.func.dfg, &self.func.layout);
        let mut block = layout.entry_block().expect("a function has a body");
        let mut args = Vec::from([MEMORY_ADDRESS, input.n, input.a, input.b, 1].map(u128::from));
        let mut changes_at_entry = SecondaryMap::<Block, u64>::new();
        while self.path.len() < MOST_EDGES {
            for (&parameter, argument) in dfg.block_params(block).iter().zip(args.drain(..)) {
                self.set(parameter, argument);
            }
            if let Some(writer) = &mut self.writer {
                writer.step(&mut self.memory)?;
                self.changes += u64::from(writer.is_awaited());
            }
            if std::mem::replace(&mut changes_at_entry[block], self.changes) == self.changes {
                return Err(Ending::Endless);
            }
            let last = layout.last_inst(block).expect("a block has a terminator");
            for inst in layout.block_insts(block) {
                self.executed[inst] += 1;
                if inst != last {
                    self.execute(inst)?;
                }
            }
            let slot = self.branch(last)?;
            self.path.push((block, slot));
            let call =
                dfg.insts[last].branch_destination(&dfg.jump_tables, &dfg.exception_tables)[slot];
            args.extend(call.args(&dfg.value_lists).map(|arg| match arg {
                BlockArg::Value(value) => self.get(value),
                _ => self.call_result.into(),
            }));
            block = call.block(&dfg.value_lists);
        }
        Err(Ending::Undefined("it ran for too long".into()))
    }

    fn get(&self, value: Value) -> u128 {
        self.values[self.func.dfg.resolve_aliases(value).as_u32() as usize]
    }

    fn set(&mut self, value: Value, bits: u128) {
        let old = std::mem::replace(&mut self.values[value.as_u32() as usize], bits);
        self.changes += u64::from(old != bits);
    }

    fn args(&self, inst: Inst) -> [u128; 3] {
        let args = self.func.dfg.inst_args(inst);
        std::array::from_fn(|index| args.get(index).map_or(0, |&arg| self.get(arg)))
    }

    fn trap(&self, inst: Inst, code: TrapCode) -> Ending {
        Ending::Trapped(code, self.func.srcloc(inst))
    }

    /// The index of the destination that a terminator takes.
    fn branch(&mut self, inst: Inst) -> Result<usize, Ending> {
        let (dfg, [x, ..]) = (&self.func.dfg, self.args(inst));
        match dfg.insts[inst] {
            InstructionData::Jump { .. } => Ok(0),
            InstructionData::Brif { .. } => Ok(usize::from(x == 0)),
            InstructionData::BranchTable { table, .. } => {
                let inside = (x as usize) < dfg.jump_tables[table].as_slice().len();
                Ok(if inside { x as usize + 1 } else { 0 })
            }
            InstructionData::Trap { code, .. } => Err(self.trap(inst, code)),
            InstructionData::TryCall { exception, .. }
            | InstructionData::TryCallIndirect { exception, .. } => {
                let table = &dfg.exception_tables[exception];
                let Some(thrown) = self.call(inst) else {
                    return Ok(table.all_branches().len() - 1);
                };
                let mut catches = table.items().filter_map(|item| match item {
                    ExceptionTableItem::Tag(tag, _) => Some(tag == thrown),
                    ExceptionTableItem::Default(_) => Some(true),
                    ExceptionTableItem::Context(_) => None,
                });
                catches.position(|caught| caught).ok_or(Ending::Unwound)
            }
            data if data.opcode() == Opcode::Return => Err(Ending::Returned(x as u64)),
            data => panic!("the evaluator lacks {}", data.opcode()),
        }
    }

    fn execute(&mut self, inst: Inst) -> Result<(), Ending> {
        let (dfg, args) = (&self.func.dfg, self.args(inst));
        let results = match dfg.insts[inst] {
            InstructionData::NullAry { .. } => return Ok(()),
            InstructionData::CondTrap { opcode, code, .. } => {
                let fires = (args[0] == 0) == (opcode == Opcode::Trapz);
                return if fires {
                    Err(self.trap(inst, code))
                } else {
                    Ok(())
                };
            }
            InstructionData::Store { .. } | InstructionData::StoreNoOffset { .. } => {
                return self.store(inst, args[1], args[0]);
            }
            InstructionData::Load { .. } => [self.load(inst, args[0])?, 0],
            InstructionData::AtomicRmw {
                op: AtomicRmwOp::Add,
                ..
            } => {
                let old = self.load(inst, args[0])?;
                self.store(inst, args[0], old + args[1])?;
                [old, 0]
            }
            data if let Some((stack_slot, offset)) = stack_address(data) => {
                let start = STACK_ADDRESS + slot_start(stack_slot) as u64;
                [start.wrapping_add_signed(offset.into()).into(), 0]
            }
            InstructionData::UnaryGlobalValue { .. } => {
                [u128::from(MEMORY_ADDRESS) + world::SYMBOL_AT as u128, 0]
            }
            data if data.opcode().is_call() => match self.call(inst) {
                Some(_) => return Err(Ending::Unwound),
                None => [self.call_result.into(), 0],
            },
            _ => compute(dfg, inst, args).map_err(|code| self.trap(inst, code))?,
        };
        for (&value, bits) in dfg.inst_results(inst).iter().zip(results) {
            self.set(value, bits);
        }
        Ok(())
    }

    /// Runs the callback, and gives the tag if it throws.
    fn call(&mut self, inst: Inst) -> Option<ExceptionTag> {
        let dfg = &self.func.dfg;
        let argument = self.get(*dfg.inst_args(inst).last().expect("it has arguments")) as u64;
        let args = dfg.inst_args(inst);
        let first = self.get(args[args.len().saturating_sub(2)]) as u64;
        let (bytes, start) = match first.checked_sub(STACK_ADDRESS) {
            Some(at) => (&mut self.stack[..], at as usize),
            None => (&mut self.memory[..], 0),
        };
        let seen = move |_| &mut { bytes }[start..];
        if let Some(result) = world::helper(first, argument, seen) {
            self.changes += u64::from(argument == world::LENT);
            self.call_result = result;
            return None;
        }
        let reply = world::callback(&mut self.memory, &mut self.calls, argument);
        for entry in dfg.user_stack_map_entries(inst).unwrap_or_default() {
            let at = slot_start(entry.slot) + entry.offset as usize;
            let moved = world::word(&self.stack, at).wrapping_add(reply.object_moved_by);
            world::set_word(&mut self.stack, at, moved);
        }
        self.changes += 1;
        self.written_in_regions.clear();
        self.call_result = reply.value;
        reply.thrown
    }

    fn note_mixed_regions(&mut self, access: Inst, address: u128) {
        if !self.has_region(access) {
            let (start, size) = (self.effective(access, address), self.access_size(access));
            let mut written = self.written_in_regions.iter();
            self.mixes_regions |= written.any(|&at| at.wrapping_sub(start) < size as u64);
        }
    }

    fn load(&mut self, inst: Inst, address: u128) -> Result<u128, Ending> {
        let (dfg, size) = (&self.func.dfg, self.access_size(inst));
        self.note_mixed_regions(inst, address);
        let mut bytes = [0; 16];
        bytes[..size].copy_from_slice(self.bytes(inst, address)?);
        self.to_little_endian(inst, &mut bytes[..size]);
        let bits = u128::from_le_bytes(bytes);
        Ok(match dfg.insts[inst].opcode() {
            Opcode::Sload8 | Opcode::Sload16 | Opcode::Sload32 => {
                signed(bits, 8 * size as u32) as u128 & mask(dfg.ctrl_typevar(inst).bits())
            }
            _ => bits,
        })
    }

    fn store(&mut self, inst: Inst, address: u128, bits: u128) -> Result<(), Ending> {
        let bytes = &mut bits.to_le_bytes()[..self.access_size(inst)];
        self.to_little_endian(inst, bytes);
        let is_news = self.bytes(inst, address)? != bytes || self.writer.is_some();
        self.bytes(inst, address)?.copy_from_slice(bytes);
        self.note_mixed_regions(inst, address);
        let start = self.effective(inst, address);
        if self.has_region(inst) {
            self.written_in_regions.extend((start..).take(bytes.len()));
        }
        let at = start.wrapping_sub(MEMORY_ADDRESS);
        if let Some(writer) = &mut self.writer {
            writer.see_store(&mut self.memory, at as usize);
        }
        self.changes += u64::from(is_news);
        Ok(())
    }

    fn access_size(&self, inst: Inst) -> usize {
        match self.func.dfg.insts[inst].opcode() {
            Opcode::Uload8 | Opcode::Sload8 | Opcode::Istore8 => 1,
            Opcode::Uload16 | Opcode::Sload16 | Opcode::Istore16 => 2,
            Opcode::Uload32 | Opcode::Sload32 | Opcode::Istore32 => 4,
            _ => self.func.dfg.ctrl_typevar(inst).bytes() as usize,
        }
    }

    fn to_little_endian(&self, inst: Inst, bytes: &mut [u8]) {
        let dfg = &self.func.dfg;
        let flags = dfg.insts[inst]
            .memflags_data(dfg)
            .expect("an access has flags");
        if flags.explicit_endianness() == Some(Endianness::Big) {
            let lane_size = dfg.ctrl_typevar(inst).lane_bits() as usize / 8;
            bytes.chunks_mut(lane_size).for_each(<[u8]>::reverse);
        }
    }

    fn has_region(&self, inst: Inst) -> bool {
        let flags = self.func.dfg.insts[inst].memflags_data(&self.func.dfg);
        flags.is_some_and(|flags| flags.alias_region().is_some())
    }

    fn effective(&self, inst: Inst, address: u128) -> u64 {
        let offset = self.func.dfg.insts[inst].load_store_offset().unwrap_or(0);
        (address as u64).wrapping_add_signed(offset.into())
    }

    /// The bytes that `inst` accesses.
    fn bytes(&mut self, inst: Inst, address: u128) -> Result<&mut [u8], Ending> {
        let (dfg, size) = (&self.func.dfg, self.access_size(inst));
        let address = self.effective(inst, address);
        let within = |start: u64, length: usize| {
            let at = usize::try_from(address.checked_sub(start)?).ok()?;
            (at.checked_add(size)? <= length).then(|| at..at + size)
        };
        let is_protected = |at| {
            self.writer
                .as_ref()
                .is_some_and(|writer| writer.protects(at))
        };
        if let Some(range) =
            within(MEMORY_ADDRESS, MEMORY_SIZE).filter(|range| !is_protected(range.start))
        {
            return Ok(&mut self.memory[range]);
        }
        if let Some(range) = within(STACK_ADDRESS, self.stack.len()) {
            return Ok(&mut self.stack[range]);
        }
        let flags = dfg.insts[inst].memflags_data(dfg);
        Err(match flags.and_then(|flags| flags.trap_code()) {
            Some(code) => Ending::Faulted(code, self.func.srcloc(inst)),
            None => Ending::Undefined(format!("`{}` at {address:#x}", dfg.display_inst(inst))),
        })
    }
}

fn slot_start(slot: StackSlot) -> usize {
    slot.as_u32() as usize * SLOT_SIZE
}
