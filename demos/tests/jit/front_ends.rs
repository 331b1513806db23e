//! The CLIF of each `--front-end`, and what they have in common.

use crate::Folder;
use cranelift_codegen::ir::{Function, Opcode};
use std::fs;

const MODES: [&str; 3] = ["annotated", "ordinary", "stack-slots"];
const ANNOTATIONS: [&str; 3] = ["region", "can_move", "readonly"];

const SUM: &str = "int sum(int[] values, bool twice) {
    int total;
    for (int i = 0; i < len(values); i++) total += values[i];
    if (twice) total *= 2;
    return total;
}
int main() { return sum({1, 2, 3}, true); }
";

fn clif(folder: &Folder, mode: &str) -> String {
    let flags = format!("--clif before --front-end {mode}");
    folder.run(&flags).success()
}

fn sum(mode: &str) -> Function {
    let text = clif(&Folder::with(SUM), mode);
    cranelift_reader::parse_functions(&text).unwrap().remove(0)
}

fn count(func: &Function, opcode: Opcode) -> usize {
    let blocks = func.layout.blocks();
    let insts = blocks.flat_map(|block| func.layout.block_insts(block));
    insts
        .filter(|&inst| func.dfg.insts[inst].opcode() == opcode)
        .count()
}

fn inner_block_parameters(func: &Function) -> usize {
    let blocks = func.layout.blocks().skip(1);
    blocks.map(|block| func.dfg.num_block_params(block)).sum()
}

#[test]
fn only_the_default_annotates_memory() {
    for file in fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/programs")).unwrap() {
        let path = file.unwrap().path();
        let folder = Folder::with(fs::read(&path).unwrap());
        let default = folder.run("--clif before").success();
        assert_eq!(default, clif(&folder, "annotated"));
        for mode in MODES {
            let text = clif(&folder, mode);
            let stated = ANNOTATIONS.map(|word| text.contains(word));
            assert_eq!(stated, [mode == "annotated"; 3], "{path:?} as {mode}");
            let has_slots = text.contains("explicit_slot");
            assert_eq!(has_slots, mode == "stack-slots", "{path:?} as {mode}");
        }
    }
}

#[test]
fn stack_slots_hold_every_local_and_parameter() {
    let (ordinary, in_slots) = (sum("ordinary"), sum("stack-slots"));
    let sizes = in_slots.sized_stack_slots.values().map(|slot| slot.size);
    assert_eq!(Vec::from_iter(sizes), [8, 1, 8, 8]);
    assert!(inner_block_parameters(&ordinary) > 0);
    assert_eq!(inner_block_parameters(&in_slots), 0);
    // The source reads a variable nine times, and sets one seven times.
    let added = |opcode| count(&in_slots, opcode) - count(&ordinary, opcode);
    assert_eq!([Opcode::Load, Opcode::Store].map(added), [9, 7]);
}

#[test]
fn traps_are_reported_alike() {
    let out_of_bounds = Folder::with(SUM.replace("i < len", "i <= len"));
    let endless =
        Folder::with("int f(int n) { return f(n + 1) + n; }\nint main() { return f(0); }");
    for mode in MODES {
        let flags = format!("--check --front-end {mode}");
        let outcome = out_of_bounds.run(&flags);
        outcome.fails_with("test.toy:3: index out of bounds");
        endless.run(&flags).fails_with("test.toy:1: stack overflow");
    }
}

#[test]
fn a_profile_belongs_to_its_front_end() {
    let folder = Folder::with(SUM);
    for mode in MODES {
        for flag in ["--save-profile", "--load-profile"] {
            let flags = format!("--front-end {mode} {flag} {mode}");
            assert_eq!(folder.run(&flags).success(), "12\n");
        }
    }
    let outcome = folder.run("--load-profile stack-slots");
    let warning = "warning: stack-slots: the counts for `sum` are unusable";
    assert!(outcome.stderr.starts_with(warning), "{}", outcome.stderr);
    assert_eq!(outcome.success(), "12\n");
}
