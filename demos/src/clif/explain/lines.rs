//! Finds the line of the input that a remark speaks of.

use crate::clif::unit::Lines;
use cranelift_codegen::ir::{Block, Function, Inst, SourceLoc, Value};
use std::collections::HashMap;

/// Source locations from here up stand for the input's own, and are no lines.
const FIRST_STAND_IN: u32 = 1 << 31;

pub struct Locator {
    /// For CLIF. A demo program's source locations are its lines already.
    clif: Option<Lines>,
    /// The instructions that may trap, as CLIF, with their lines.
    trapping: HashMap<Block, Vec<(String, usize)>>,
}

impl Locator {
    /// Turns the source locations of parsed CLIF into lines. Instructions that may trap get
    /// stand-ins instead, because the stage treats those with equal locations differently.
    pub fn new(func: &mut Function, clif: Option<Lines>) -> Self {
        let mut trapping = HashMap::<_, Vec<_>>::new();
        let mut stand_ins = HashMap::new();
        let layout = &func.layout;
        let insts = layout
            .blocks()
            .flat_map(|block| layout.block_insts(block).map(move |inst| (block, inst)));
        let lined = insts.filter_map(|(block, inst)| Some((block, inst, clif.as_ref()?.of(inst)?)));
        for (block, inst, line) in lined.collect::<Vec<_>>() {
            let mut bits = line as u32;
            if may_trap(func, inst) {
                let text = func.dfg.display_inst(inst).to_string();
                trapping.entry(block).or_default().push((text, line));
                let fresh = FIRST_STAND_IN + stand_ins.len() as u32;
                bits = *stand_ins.entry(func.srcloc(inst).bits()).or_insert(fresh);
            }
            func.set_srcloc(inst, SourceLoc::new(bits));
        }
        Self { clif, trapping }
    }

    /// The line of an instruction that a remark gives as text.
    pub fn instruction(&self, text: &str, block: Option<Block>, at: SourceLoc) -> Option<usize> {
        let by_result = || {
            let number = text.strip_prefix('v')?.split([' ', ',']).next()?;
            (self.clif.as_ref()?).of(Value::with_number(number.parse().ok()?)?)
        };
        let by_location = || (at.bits() < FIRST_STAND_IN).then_some(at.bits() as usize);
        let by_likeness = || {
            let candidates = self.trapping.get(&block?)?;
            let alike = candidates
                .iter()
                .filter(|(own, _)| opcode(own) == opcode(text));
            let best = alike.min_by_key(|(own, _)| operands(own) != operands(text))?;
            Some(best.1)
        };
        by_result().or_else(by_location).or_else(by_likeness)
    }
}

/// Stores are left out: they never move.
fn may_trap(func: &Function, inst: Inst) -> bool {
    let data = &func.dfg.insts[inst];
    let opcode = data.opcode();
    let only_loads = opcode.can_load() && !opcode.can_store() && !opcode.other_side_effects();
    opcode.can_trap() || (only_loads && data.memflags_trap_code(&func.dfg).is_some())
}

fn operation(text: &str) -> &str {
    let code = text.split(';').next().unwrap_or(text);
    code.split_once(" = ").map_or(code, |(_, rest)| rest).trim()
}

fn opcode(text: &str) -> Option<&str> {
    operation(text).split([' ', '.']).next()
}

fn operands(text: &str) -> Option<&str> {
    Some(operation(text).split_once(' ')?.1)
}
