//! Finds the input's instruction behind one that a remark quotes, and speaks in the input's names.
//!
//! Optimisers copy instructions and rename their results, but a copy keeps its source location. So
//! the stage is given a function in which each location is the number of its instruction.

use crate::clif::flow::{Flow, instructions};
use crate::clif::memory::{Access, Base};
use crate::clif::read::Loaded;
use cranelift_codegen::entity::EntitySet;
use cranelift_codegen::ir::{Block, Function, Inst, Opcode, SourceLoc, StackSlot, Value};
use std::collections::HashMap;

pub struct Origins<'a> {
    pub loaded: &'a Loaded<'a>,
    pub flow: Flow,
    /// The input, with the locations that stand for its instructions.
    pub tagged: Function,
    /// The instructions behind each location.
    by_tag: HashMap<u32, Vec<Inst>>,
    by_result: HashMap<Value, Inst>,
    by_opcode: HashMap<Opcode, Vec<Inst>>,
    values: EntitySet<Value>,
}

/// An instruction as a remark has it.
struct Quoted {
    result: Option<Value>,
    opcode: Opcode,
    operands: Vec<Value>,
}

impl<'a> Origins<'a> {
    /// The stage may merge two traps only if their locations are equal. `keeps_equal` preserves
    /// that, at the price of one location for several instructions.
    pub fn new(loaded: &'a Loaded<'a>, keeps_equal: bool) -> Self {
        let func = &loaded.func;
        let mut origins = Self {
            loaded,
            flow: Flow::of(func),
            tagged: func.clone(),
            by_tag: HashMap::new(),
            by_result: HashMap::new(),
            by_opcode: HashMap::new(),
            values: EntitySet::new(),
        };
        // Cranelift stores the distance from the first location, and takes -1 for none.
        let parity = func.params.base_srcloc().bits() % 2;
        let mut first_with = HashMap::new();
        for (_, inst) in instructions(func) {
            let owner = match keeps_equal && may_trap(func, inst) {
                true => *first_with.entry(func.srcloc(inst).bits()).or_insert(inst),
                false => inst,
            };
            let tag = owner.as_u32() * 2 + parity;
            origins.tagged.set_srcloc(inst, SourceLoc::new(tag));
            origins.by_tag.entry(tag).or_default().push(inst);
            origins
                .by_opcode
                .entry(func.dfg.insts[inst].opcode())
                .or_default()
                .push(inst);
            origins.by_result.extend(
                func.dfg
                    .inst_results(inst)
                    .iter()
                    .map(|&result| (result, inst)),
            );
        }
        let parameters = func
            .layout
            .blocks()
            .flat_map(|block| func.dfg.block_params(block));
        origins
            .values
            .extend(parameters.chain(origins.by_result.keys()).copied());
        origins
    }

    pub fn has_shared_tags(&self) -> bool {
        self.by_tag.values().any(|insts| insts.len() > 1)
    }

    /// The origin of `inst` in `func`, which was made from `tagged`.
    pub fn of(&self, func: &Function, inst: Inst) -> Option<Inst> {
        let quoted = Quoted {
            result: func.dfg.inst_results(inst).first().copied(),
            opcode: func.dfg.insts[inst].opcode(),
            operands: func.dfg.inst_values(inst).collect(),
        };
        self.identify(&quoted, func.srcloc(inst))
    }

    /// The origin of an instruction that a remark gives as text.
    pub fn find(&self, text: &str, at: SourceLoc) -> Option<Inst> {
        self.identify(&Quoted::parse(text)?, at)
    }

    fn identify(&self, quoted: &Quoted, at: SourceLoc) -> Option<Inst> {
        let dfg = &self.loaded.func.dfg;
        let is_alike = |inst: &Inst| dfg.insts[*inst].opcode() == quoted.opcode;
        let by_result = quoted
            .result
            .and_then(|result| self.by_result.get(&result).copied());
        let located = || {
            self.by_tag
                .get(&at.bits())
                .into_iter()
                .flatten()
                .copied()
                .filter(is_alike)
        };
        let has_operands = |inst: &Inst| self.has_operands(*inst, &quoted.operands);
        // A pure instruction may have borrowed its neighbour's location.
        let opcode = quoted.opcode;
        let has_own_location = opcode.can_load()
            || opcode.can_store()
            || opcode.can_trap()
            || opcode.other_side_effects()
            || opcode.is_call()
            || opcode.is_branch();
        (by_result.filter(is_alike))
            .or_else(|| only(located().filter(|_| has_own_location)))
            .or_else(|| only(located().filter(has_operands)))
            .or_else(|| {
                only(
                    self.by_opcode
                        .get(&opcode)?
                        .iter()
                        .copied()
                        .filter(has_operands),
                )
            })
    }

    /// A new value may stand for any, so long as one of the operands is the input's.
    fn has_operands(&self, inst: Inst, operands: &[Value]) -> bool {
        let dfg = &self.loaded.func.dfg;
        let own = || {
            dfg.inst_values(inst)
                .map(|value| dfg.resolve_aliases(value))
        };
        let mut known = own()
            .zip(operands)
            .filter(|&(_, &quoted)| self.values.contains(quoted))
            .peekable();
        known.peek().is_some()
            && known.all(|(own, &quoted)| own == quoted)
            && own().count() == operands.len()
    }

    pub fn line(&self, inst: Inst) -> usize {
        self.loaded.lines[inst]
    }

    /// The line of the instruction with this location, if they all have the same.
    pub fn line_at(&self, at: SourceLoc) -> Option<usize> {
        let mut lines = self
            .by_tag
            .get(&at.bits())?
            .iter()
            .map(|&inst| self.line(inst));
        let first = lines.next()?;
        lines.all(|line| line == first).then_some(first)
    }

    pub fn block(&self, inst: Inst) -> Block {
        self.loaded
            .func
            .layout
            .inst_block(inst)
            .expect("an origin is in the input")
    }

    /// The instruction as the file has it, and what the front end calls the memory that it touches.
    pub fn describe(&self, inst: Inst) -> String {
        let func = &self.loaded.func;
        let opcode = func.dfg.insts[inst].opcode();
        let text = match Vec::from_iter(self.loaded.texts[inst].split_whitespace()).join(" ") {
            text if text.is_empty() => format!("`{opcode}`"),
            // An older form is read as several instructions.
            text if !text.contains(&opcode.to_string()) && !self.is_pinned(inst) => {
                format!("the `{opcode}` of `{text}`")
            }
            text => format!("`{text}`"),
        };
        let region = Access::of(func, inst).and_then(|access| access.flags.alias_region());
        match region.map(|region| &func.dfg.alias_regions[region].description) {
            Some(name) if !name.is_empty() => format!("{text} ({})", name.escape_debug()),
            _ => text,
        }
    }

    /// An instruction that the input lacks, by its opcode and the input's values that it uses.
    pub fn describe_new(&self, text: &str) -> String {
        let Some(Quoted {
            opcode, operands, ..
        }) = Quoted::parse(text)
        else {
            // A declaration, such as a stack slot's.
            return format!("`{}`", without_comment(text));
        };
        let known = operands
            .iter()
            .filter(|&&value| self.values.contains(value) && !self.is_demo());
        match Vec::from_iter(known.map(Value::to_string)).join(", ") {
            names if names.is_empty() => format!("a new `{opcode}`"),
            names => format!("a new `{opcode}` of {names}"),
        }
    }

    /// A demo program has no blocks, so there it is the line on which the block ends.
    pub fn describe_block(&self, block: Block) -> Option<String> {
        let layout = &self.loaded.func.layout;
        let last = layout
            .last_inst(block)
            .filter(|_| layout.is_block_inserted(block))?;
        Some(match self.is_demo() {
            true => format!("line {}", self.line(last)),
            false => block.to_string(),
        })
    }

    /// Whether `inst` is an access of a newer Cranelift that nothing may move, whatever its flags.
    pub fn is_pinned(&self, inst: Inst) -> bool {
        let mut words = self.loaded.texts[inst].split([' ', '.']);
        words.any(|word| matches!(word, "volatile" | "interrupt_poll"))
    }

    /// Whether `inst` is written as an older Cranelift's access to a slot, which takes no flags.
    pub fn is_flagless(&self, inst: Inst) -> bool {
        let forms = ["stack_load", "stack_store"];
        forms
            .iter()
            .any(|form| self.loaded.texts[inst].contains(form))
    }

    /// The stack slot that `inst` reads or writes, by its name in the file.
    pub fn slot(&self, inst: Inst) -> Option<StackSlot> {
        match Access::of(&self.loaded.func, inst)?.address.base {
            Base::Slot(slot) if !self.is_demo() => Some(slot),
            _ => None,
        }
    }

    pub fn is_demo(&self) -> bool {
        self.loaded.texts.is_empty()
    }
}

impl Quoted {
    fn parse(text: &str) -> Option<Self> {
        let code = without_comment(text);
        let (results, operation) = code.split_once(" = ").unwrap_or(("", code));
        let values = |text: &str| {
            let words = text.split(|letter: char| !letter.is_ascii_alphanumeric());
            Vec::from_iter(
                words.filter_map(|word| Value::with_number(word.strip_prefix('v')?.parse().ok()?)),
            )
        };
        Some(Self {
            result: values(results).first().copied(),
            opcode: operation.split([' ', '.']).next()?.parse().ok()?,
            operands: values(operation),
        })
    }
}

fn only(mut insts: impl Iterator<Item = Inst>) -> Option<Inst> {
    insts.next().filter(|_| insts.next().is_none())
}

fn may_trap(func: &Function, inst: Inst) -> bool {
    func.dfg.insts[inst].opcode().can_trap()
        || Access::of(func, inst).is_some_and(|access| !access.flags.notrap())
}

pub fn without_comment(instruction: &str) -> &str {
    instruction.split(';').next().unwrap_or_default().trim()
}
