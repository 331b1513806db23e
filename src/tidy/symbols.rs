//! Makes a symbol's address anew after a call. Once its declarations are one, the e-graph shares it
//! among all its uses, and the allocator spills it. On x86-64 it takes one instruction to make, as a
//! reload does.

use crate::Stop;
use crate::clif::{definition, operands};
use crate::cost::{Family, RegisterClass};
use crate::flow::BlockId;
use crate::pass::Pass;
use cranelift_codegen::ir::{Inst, Opcode};
use rustc_hash::FxHashMap;

/// Part of a block without a call: the block, and the calls up to there in reverse postorder.
type Stretch = (BlockId, u32);

/// An operand that is a symbol's address from before a call.
struct Mention {
    symbol: Inst,
    stretch: Stretch,
    user: Inst,
    index: usize,
}

pub(crate) fn rematerialise(pass: &mut Pass) -> Result<(), Stop> {
    let rules = pass.rules;
    let is_wanted =
        rules.target.family == Family::X64 && rules.is_for_speed() && rules.weighs_lifetimes;
    if pass.report.moves.merged_symbols == 0 || !rules.noise.decide(is_wanted, 2) {
        return Ok(());
    }
    pass.weigh()?;
    pass.meter.spend(pass.flow.graph.length() / 2)?;
    let mut mentions = mentions(pass);
    mentions.sort_by_key(|mention| mention.symbol);
    let is_together = |a: &Mention, b: &Mention| a.stretch == b.stretch;
    let runs = |own: &[Mention]| pass.flow.graph[own[0].stretch.0].frequency;
    let by_symbol = mentions.chunk_by(|a, b| a.symbol == b.symbol);
    let mut hottest: Vec<(f64, _)> = by_symbol
        .map(|own| (own.chunk_by(is_together).map(runs).sum(), own))
        .collect();
    hottest.sort_by(|a, b| b.0.total_cmp(&a.0));
    // The hottest may have half of the registers that a call preserves.
    let preserved = rules.target.preserved_registers(RegisterClass::Integer) as usize;
    let held = if rules.noise.decide(true, 4) {
        preserved / 2
    } else {
        0
    };
    for own in hottest
        .iter()
        .skip(held)
        .flat_map(|(_, own)| own.chunk_by(is_together))
    {
        if !pass.grow(1) {
            break;
        }
        let func = &mut *pass.ctx.func;
        let copy = func.dfg.clone_inst(own[0].symbol);
        func.layout.insert_inst(copy, own[0].user);
        for mention in own {
            func.dfg.inst_args_mut(mention.user)[mention.index] = func.dfg.first_result(copy);
        }
        (pass.has_edited, pass.may_have_dead_code) = (true, true);
    }
    Ok(())
}

/// Block by block, and in order within each.
fn mentions(pass: &Pass) -> Vec<Mention> {
    let (func, dfg, graph) = (&pass.ctx.func, &pass.ctx.func.dfg, &pass.flow.graph);
    let (mut mentions, mut calls_ahead_of, mut calls) = (Vec::new(), FxHashMap::default(), 0);
    for block in graph.blocks() {
        for user in func.layout.block_insts(graph[block].block) {
            let data = &dfg.insts[user];
            for (index, &operand) in operands(dfg, data).iter().enumerate() {
                if let Some(symbol) = definition(dfg, operand)
                    && dfg.insts[symbol].opcode() == Opcode::SymbolValue
                    && calls_ahead_of.get(&symbol) != Some(&calls)
                {
                    mentions.push(Mention {
                        symbol,
                        stretch: (block, calls),
                        user,
                        index,
                    });
                }
            }
            if data.opcode() == Opcode::SymbolValue {
                calls_ahead_of.insert(user, calls);
            }
            calls += u32::from(data.opcode().is_call() && !graph[block].is_cold);
        }
    }
    mentions
}
