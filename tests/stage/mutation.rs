//! The checker against random corruptions of the stage's output: whatever it accepts must be
//! valid and behave as stock Cranelift's function does.

use crate::check::{Hints, Premises, Proof, check_pass};
use crate::differential::seeds;
use crate::generator;
use crate::support::clif::insts;
use crate::support::evaluator::evaluate;
use crate::support::harness::Harness;
use crate::support::target::{self, NO_EGRAPH, NO_VERIFIER};
use crate::support::world::Input;
use cranelift_codegen::entity::EntityRef;
use cranelift_codegen::ir::{Function, Inst, InstructionData, SourceLoc, TrapCode, Value};
use fastrand::Rng;
use lospre::{Options, Technique};

const QUICK_COUNT: u64 = 160;
const INPUTS: usize = 12;

/// Techniques whose joint work one proof covers without the stage's hints.
const MOTIONS: [Technique; 7] = [
    Technique::Translation,
    Technique::ParameterPruning,
    Technique::StoreForwarding,
    Technique::DivisionSplitting,
    Technique::Sinking,
    Technique::LoopPeeling,
    Technique::ConstantHoisting,
];

/// Changes a function, unless it has no place for the change.
type Mutation = fn(&mut Function, &mut Rng) -> Option<()>;

const MUTATIONS: [(&str, Mutation); 10] = [
    ("change an operand", change_operand),
    ("change an edge's argument", change_edge_argument),
    ("reuse an earlier result", reuse_earlier_result),
    ("drop a check or store", drop_effect),
    ("hoist", hoist),
    ("hoist a copy", hoist_copy),
    ("delay", delay),
    ("relocate a trap", relocate_trap),
    ("change a load's flags", change_flags),
    ("swap branch targets", swap_targets),
];

fn pick(func: &Function, rng: &mut Rng, suits: impl Fn(Inst) -> bool) -> Option<Inst> {
    rng.choice(insts(func).filter(|&inst| suits(inst)).collect::<Vec<_>>())
}

/// A load or check, or a store.
fn pick_delicate(func: &Function, rng: &mut Rng) -> Option<Inst> {
    pick(func, rng, |inst| {
        let opcode = func.dfg.insts[inst].opcode();
        !opcode.is_terminator() && (opcode.can_load() || opcode.can_trap() || opcode.can_store())
    })
}

/// The instructions ahead of `inst` in the layout, nearest first. Many of them dominate it.
fn ahead_of(func: &Function, inst: Inst) -> Vec<Inst> {
    let mut ahead: Vec<_> = insts(func).take_while(|&other| other != inst).collect();
    ahead.reverse();
    ahead
}

fn nearby<T>(rng: &mut Rng, nearest_first: impl Iterator<Item = T>) -> Option<T> {
    nearest_first.take(rng.usize(1..8)).last()
}

fn replace_use(func: &mut Function, rng: &mut Rng, inst: Inst, old: Value) -> Option<()> {
    let dfg = &func.dfg;
    let results = ahead_of(func, inst)
        .into_iter()
        .flat_map(|inst| dfg.inst_results(inst));
    let alike = results.filter(|&&new| new != old && dfg.value_type(new) == dfg.value_type(old));
    let &new = nearby(rng, alike)?;
    func.dfg
        .map_inst_values(inst, |value| if value == old { new } else { value });
    Some(())
}

fn change_operand(func: &mut Function, rng: &mut Rng) -> Option<()> {
    let inst = pick(func, rng, |inst| !func.dfg.inst_args(inst).is_empty())?;
    let &old = rng.choice(func.dfg.inst_args(inst))?;
    replace_use(func, rng, inst, old)
}

fn change_edge_argument(func: &mut Function, rng: &mut Rng) -> Option<()> {
    let dfg = &func.dfg;
    let arguments = |inst| dfg.inst_values(inst).skip(dfg.inst_args(inst).len());
    let inst = pick(func, rng, |inst| arguments(inst).next().is_some())?;
    let old = rng.choice(arguments(inst).collect::<Vec<_>>())?;
    replace_use(func, rng, inst, old)
}

fn reuse_earlier_result(func: &mut Function, rng: &mut Rng) -> Option<()> {
    let dfg = &func.dfg;
    let inst = pick(func, rng, |inst| dfg.insts[inst].opcode().can_load())?;
    let kind = |inst| {
        (
            dfg.insts[inst].opcode(),
            dfg.ctrl_typevar(inst),
            dfg.insts[inst].load_store_offset(),
        )
    };
    let earlier = ahead_of(func, inst)
        .into_iter()
        .find(|&other| kind(other) == kind(inst))?;
    func.dfg.replace_with_aliases(inst, earlier);
    func.layout.remove_inst(inst);
    func.dfg.resolve_all_aliases();
    Some(())
}

fn drop_effect(func: &mut Function, rng: &mut Rng) -> Option<()> {
    let dfg = &func.dfg;
    let inst = pick(func, rng, |inst| {
        !dfg.has_results(inst) && !dfg.insts[inst].opcode().is_terminator()
    })?;
    func.layout.remove_inst(inst);
    Some(())
}

fn hoist(func: &mut Function, rng: &mut Rng) -> Option<()> {
    let inst = pick_delicate(func, rng)?;
    let place = nearby(rng, ahead_of(func, inst).into_iter())?;
    func.layout.remove_inst(inst);
    func.layout.insert_inst(inst, place);
    Some(())
}

/// Runs a load or check also at the end of an earlier block.
fn hoist_copy(func: &mut Function, rng: &mut Rng) -> Option<()> {
    let inst = pick_delicate(func, rng)?;
    let is_end = |&inst: &Inst| func.dfg.insts[inst].opcode().is_terminator();
    let place = nearby(rng, ahead_of(func, inst).into_iter().filter(is_end))?;
    let copy = func.dfg.clone_inst(inst);
    func.layout.insert_inst(copy, place);
    func.srclocs[copy] = func.srclocs[inst];
    Some(())
}

fn delay(func: &mut Function, rng: &mut Rng) -> Option<()> {
    let inst = pick_delicate(func, rng)?;
    let place = nearby(rng, insts(func).skip_while(|&other| other != inst).skip(2))?;
    func.layout.remove_inst(inst);
    func.layout.insert_inst(inst, place);
    Some(())
}

fn relocate_trap(func: &mut Function, rng: &mut Rng) -> Option<()> {
    let inst = pick(func, rng, |inst| func.dfg.insts[inst].opcode().can_trap())?;
    match func.dfg.insts[inst].trap_code_mut() {
        Some(code) if rng.bool() => *code = TrapCode::unwrap_user(99),
        _ => func.set_srcloc(inst, SourceLoc::new(1 << 20)),
    }
    Some(())
}

fn change_flags(func: &mut Function, rng: &mut Rng) -> Option<()> {
    let inst = pick(func, rng, |inst| func.dfg.insts[inst].opcode().can_load())?;
    let flags = func.dfg.insts[inst].memflags_data(&func.dfg)?;
    let changed = match flags.notrap() {
        true => flags.with_can_move().with_readonly(),
        false => flags.with_notrap(),
    };
    let handle = func.dfg.mem_flags.insert(changed).ok()?;
    match &mut func.dfg.insts[inst] {
        InstructionData::Load { flags, .. } | InstructionData::AtomicRmw { flags, .. } => {
            *flags = handle
        }
        _ => return None,
    }
    Some(())
}

fn swap_targets(func: &mut Function, rng: &mut Rng) -> Option<()> {
    let is_brif = |inst| matches!(func.dfg.insts[inst], InstructionData::Brif { .. });
    let inst = pick(func, rng, is_brif)?;
    if let InstructionData::Brif { blocks, .. } = &mut func.dfg.insts[inst] {
        blocks.reverse();
    }
    Some(())
}

/// The stage keeps its record of copies to itself, but a copied branch keeps its source location.
fn guess_copies(stock: &Function, staged: &Function) -> Hints {
    let location = |func: &Function, block| {
        let location = func.srcloc(func.layout.last_inst(block)?);
        (!location.is_default()).then_some(location)
    };
    let new = staged
        .layout
        .blocks()
        .filter(|block| block.index() >= stock.dfg.num_blocks());
    let blocks = new.filter_map(|copy| {
        let wanted = location(staged, copy)?;
        let source = stock
            .layout
            .blocks()
            .find(|&block| location(stock, block) == Some(wanted))?;
        Some((copy, source))
    });
    Hints {
        copies: blocks.collect(),
        ..Hints::default()
    }
}

#[test]
fn what_the_checker_accepts_behaves_as_stock() {
    let flags = [NO_EGRAPH, NO_VERIFIER].concat();
    let (isa, mut harness) = (target::x86_64(&[]), Harness::new(target::x86_64(&flags)));
    let (mut refusals, mut acceptances) = ([0; MUTATIONS.len()], 0);
    for seed in seeds(QUICK_COUNT) {
        let rng = &mut Rng::with_seed(seed);
        let only =
            |options: Options, &technique| options.with(technique, MOTIONS.contains(&technique));
        let options = Technique::ALL
            .iter()
            .fold(Options::default().with_chaos(seed), only);
        let pair = harness
            .optimize(&generator::function(seed), &options)
            .unwrap();
        let (stock, staged) = (&pair.stock, &pair.staged.func);
        let copies = guess_copies(stock, staged);
        if check_pass(Proof::Motion, stock, staged, &copies, Premises::NONE).is_err() {
            // The guess failed, and every mutant would be refused for that alone.
            continue;
        }
        let inputs: [_; INPUTS] = std::array::from_fn(|_| Input::random(rng));
        let expected = inputs.map(|input| evaluate(stock, input).outcome);
        for ((name, mutate), refusals) in MUTATIONS.into_iter().zip(&mut refusals) {
            let mut mutant = staged.clone();
            if mutate(&mut mutant, rng).is_none() {
                continue;
            }
            if check_pass(Proof::Motion, stock, &mutant, &copies, Premises::NONE).is_err() {
                *refusals += 1;
                continue;
            }
            acceptances += 1;
            let is_right = cranelift_codegen::verify_function(&mutant, &*isa).is_ok()
                && inputs.map(|input| evaluate(&mutant, input).outcome) == expected;
            assert!(
                is_right,
                "seed {seed}, {name}: accepted\n{mutant}\nfor\n{stock}"
            );
        }
    }
    println!(
        "{} refused, {acceptances} harmless",
        refusals.iter().sum::<u32>()
    );
    assert!(
        acceptances > 0 && !refusals.contains(&0),
        "the mutants test too little: {refusals:?}"
    );
}
