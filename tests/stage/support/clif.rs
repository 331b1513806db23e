//! Reading CLIF, and looking at functions.

use cranelift_codegen::ir::{Function, Inst, Opcode};
use std::path::{Path, PathBuf};

/// The first function in `text`.
pub fn parse(text: &str) -> Function {
    let functions = cranelift_reader::parse_functions(text);
    functions
        .unwrap_or_else(|error| panic!("{error}\n{text}"))
        .swap_remove(0)
}

/// A function of the tests' signature, whose `body` starts in `block0(m, n, a, b, callback)`.
pub fn function(body: &str) -> Function {
    parse(&format!(
        "function %test(i64, i64, i64, i64, i64) -> i64 system_v {{
            ss0 = explicit_slot 8, align = 8
            region0 = 0 \"r0\"
            region1 = 1 \"r1\"
            sig0 = (i64, i64) -> i64 system_v
        block0(v0: i64, v1: i64, v2: i64, v3: i64, v4: i64):
            {body}
        }}"
    ))
}

/// A loop that runs `body` at least once and up to `n` times. `body` sees the counter as `v10`,
/// and defines `v19`, which is added to the result. The blocks below 10 and the values from 5 to
/// 9 and from 20 to 89 are free.
pub fn do_loop(preamble: &str, body: &str) -> Function {
    function(&format!(
        "{preamble}
            v90 = iconst.i64 0
            jump block10(v90, v90)
        block10(v10: i64, v11: i64):
            {body}
            v91 = iadd v11, v19
            v92 = iconst.i64 1
            v93 = iadd v10, v92
            v94 = icmp ult v93, v1
            brif v94, block10(v93, v91), block11
        block11:
            return v91"
    ))
}

pub fn insts(func: &Function) -> impl Iterator<Item = Inst> {
    func.layout
        .blocks()
        .flat_map(|block| func.layout.block_insts(block))
}

pub fn with_opcode(func: &Function, opcode: Opcode) -> impl Iterator<Item = Inst> {
    insts(func).filter(move |&inst| func.dfg.insts[inst].opcode() == opcode)
}

/// How many instructions with this opcode stand in a loop.
pub fn in_loops(func: &Function, opcode: Opcode) -> usize {
    let mut context = cranelift_codegen::Context::for_function(func.clone());
    context.flowgraph();
    context.compute_loop_analysis();
    let blocks = with_opcode(func, opcode).filter_map(|inst| func.layout.inst_block(inst));
    blocks
        .filter(|&block| context.loop_analysis.innermost_loop(block).is_some())
        .count()
}

pub fn in_tests(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("tests")
        .join(path)
}

pub fn read(path: &Path) -> String {
    std::fs::read_to_string(path).unwrap_or_else(|error| panic!("{}: {error}", path.display()))
}

/// The CLIF files in and below `folder`, in order.
pub fn files(folder: &Path) -> Vec<PathBuf> {
    let (mut files, mut pending) = (Vec::new(), vec![folder.to_owned()]);
    while let Some(folder) = pending.pop() {
        let entries = folder.read_dir();
        for entry in entries.unwrap_or_else(|error| panic!("{}: {error}", folder.display())) {
            let path = entry.expect("the folder is readable").path();
            if path.is_dir() {
                pending.push(path);
            } else if path
                .extension()
                .is_some_and(|extension| extension == "clif")
            {
                files.push(path);
            }
        }
    }
    assert!(!files.is_empty(), "no CLIF files in {}", folder.display());
    files.sort();
    files
}
