//! Prices the backend's listing, block by block.

use crate::clif::flow::Flow;
use anyhow::{Result, ensure};
use cranelift_codegen::entity::SecondaryMap;
use cranelift_codegen::ir::{Block, Function, Opcode};

/// Prices are in simple instructions, and rough: both versions of a function get the same ones.
const DIVISION_OR_ROOT: f64 = 12.0;
/// With a small callee. What a large one does is no part of the estimate.
const CALL: f64 = 25.0;
const PRODUCT: f64 = 2.0;
/// Most processors rename a move between registers, and only have to decode it.
const MOVE: f64 = 0.5;
const MEMORY_OPERAND: f64 = 1.0;

/// The other backends spell theirs with `div`, `rem` or `sqrt`.
const S390X_DIVISIONS: &str = "dlr dlgr dsgr dsgfr debr ddbr sqebr sqdbr wfdsb wfddb wfsqsb wfsqdb";

#[derive(Default)]
pub struct Prices {
    pub blocks: SecondaryMap<Block, f64>,
    /// Each block's successors, with the price of the moves and spills on the way there.
    pub edges: SecondaryMap<Block, Vec<(Block, f64)>>,
}

impl Prices {
    /// The listing numbers the blocks anew: in reverse postorder, each followed by a block for each
    /// of its critical edges.
    pub fn read(func: &Function, flow: &Flow, listing: &str) -> Result<Self> {
        let mut entries = SecondaryMap::<Block, usize>::new();
        for successor in func
            .layout
            .blocks()
            .flat_map(|block| func.block_successors(block))
        {
            entries[successor] += 1;
        }
        let (listed, mut taken) = (by_number(listing), 0);
        let mut next = || {
            taken += 1;
            listed.get(taken - 1).copied().unwrap_or_default()
        };
        let mut prices = Self::default();
        for &block in flow.dominators.cfg_rpo() {
            prices.blocks[block] = next();
            let last = func
                .layout
                .last_inst(block)
                .map(|inst| func.dfg.insts[inst].opcode());
            for to in func.block_successors(block) {
                let is_critical = last != Some(Opcode::Jump) && entries[to] > 1;
                prices.edges[block].push((to, if is_critical { next() } else { 0.0 }));
            }
        }
        ensure!(
            taken == listed.len(),
            "the backend made {} blocks where {taken} were due",
            listed.len()
        );
        Ok(prices)
    }
}

fn by_number(listing: &str) -> Vec<f64> {
    let (mut prices, mut current) = (vec![0.0], 0);
    let mut lines = listing.lines().peekable();
    let label = |line: &str| {
        line.strip_prefix("block")?
            .strip_suffix(':')?
            .parse::<usize>()
            .ok()
    };
    while let Some(line) = lines.next() {
        if let Some(number) = label(line) {
            current = number;
            prices.resize(prices.len().max(number + 1), 0.0);
        } else if !is_jump(line) {
            prices[current] += price(line.trim());
        } else if prices[current] > 0.0 {
            // The assembler drops a jump to the next block, and a block that only jumps.
            let next = lines.peek().copied().and_then(label);
            let target = line
                .rsplit_once("label")
                .and_then(|(_, number)| number.trim().parse().ok());
            prices[current] += if next == target { 0.0 } else { 1.0 };
        }
    }
    prices
}

fn is_jump(line: &str) -> bool {
    matches!(
        line.split_whitespace().next(),
        Some("jmp" | "b" | "j" | "jg")
    ) && line.matches("label").count() == 1
}

/// Knows the mnemonics of all four backends only by their parts.
fn price(line: &str) -> f64 {
    let (mnemonic, operands) = line.split_once(' ').unwrap_or((line, ""));
    let has = |parts: &[&str]| parts.iter().any(|part| mnemonic.contains(part));
    let in_memory = operands.contains(['(', '[']) && !mnemonic.starts_with("lea");
    let own = match mnemonic {
        "" | ";" | "unwind" | "nop" | "dummy_use" => return 0.0,
        _ if has(&["call"]) || matches!(mnemonic, "bl" | "blr" | "brasl" | "basr") => return CALL,
        _ if has(&["div", "sqrt", "rem"]) || line.contains("srem_seq") => DIVISION_OR_ROOT,
        _ if S390X_DIVISIONS.split(' ').any(|known| known == mnemonic) => DIVISION_OR_ROOT,
        _ if has(&["mul", "madd"]) => PRODUCT,
        "movq" | "movl" | "movdqa" | "mov" | "mv" | "lgr" if !in_memory => MOVE,
        _ => 1.0,
    };
    own + if in_memory { MEMORY_OPERAND } else { 0.0 }
}
