//! Right rewrites are accepted, and wrong ones are refused for the right reason.

mod blocks;
mod divisions;
mod effects;
mod identities;
mod loads;
mod memory;
mod polls;
mod scale;
mod traps;
mod values;

use crate::check::{Hints, Premises, Proof, check_pass};
use cranelift_codegen::ir::{Block, Function, Inst, Opcode};

const PREAMBLE: &str = r#"function %f(i64, i64, i64) -> i64 tail {
    ss0 = explicit_slot 8
    region0 = 0 "first"
    region1 = 1 "second"
    sig0 = (i64) -> i64 tail
    fn0 = %g sig0
    block0(v0: i64, v1: i64, v2: i64):
"#;

/// The body of a function of `v0`, `v1` and `v2`, as a diff: the rewrite removes the lines that
/// start with `-` and adds those that start with `+`.
#[derive(Clone)]
struct Rewrite {
    diff: String,
    proof: Proof,
    hints: Hints,
    premises: Premises<'static>,
}

fn all(func: &Function, opcode: Opcode) -> Vec<Inst> {
    let blocks = func.layout.blocks();
    let insts = blocks.flat_map(|block| func.layout.block_insts(block));
    insts
        .filter(|&inst| func.dfg.insts[inst].opcode() == opcode)
        .collect()
}

fn rewrite(diff: &str) -> Rewrite {
    Rewrite {
        diff: diff.to_owned(),
        proof: Proof::Motion,
        hints: Hints::default(),
        premises: Premises::NONE,
    }
}

impl Rewrite {
    /// The same rewrite with every `old` in the diff replaced.
    #[track_caller]
    fn with(&self, old: &str, new: &str) -> Self {
        assert!(self.diff.contains(old), "the diff has no `{old}`");
        Self {
            diff: self.diff.replace(old, new),
            ..self.clone()
        }
    }

    fn copying(mut self, copy: u32, source: u32) -> Self {
        self.hints
            .copies
            .push((Block::from_u32(copy), Block::from_u32(source)));
        self
    }

    fn by(self, proof: Proof) -> Self {
        Self { proof, ..self }
    }

    fn version(&self, kept: char, dropped: char) -> Function {
        let lines = self
            .diff
            .lines()
            .map(str::trim)
            .filter(|line| !line.starts_with(dropped));
        let body: Vec<_> = lines.map(|line| line.trim_start_matches(kept)).collect();
        let text = format!("{PREAMBLE}{}\n}}", body.join("\n"));
        let functions = cranelift_reader::parse_functions(&text);
        functions
            .unwrap_or_else(|error| panic!("{error}\n{text}"))
            .remove(0)
    }

    fn versions(&self) -> (Function, Function) {
        (self.version('-', '+'), self.version('+', '-'))
    }

    /// For the passes that keep their function's instructions: `edit` rewrites a copy of it.
    fn objection_to(&self, edit: impl FnOnce(&mut Function, &mut Hints)) -> Option<String> {
        let (before, mut after) = self.versions();
        let mut hints = self.hints.clone();
        edit(&mut after, &mut hints);
        check_pass(self.proof, &before, &after, &hints, self.premises)
            .err()
            .map(|objection| objection.to_string())
    }

    fn objection(&self) -> Option<String> {
        self.objection_to(|_, _| {})
    }

    #[track_caller]
    fn is_accepted(&self) {
        assert_eq!(self.objection(), None);
    }

    #[track_caller]
    fn is_refused(&self, reason: &str) {
        let objection = self.objection().expect("the checker should object");
        assert!(
            objection.contains(reason),
            "`{reason}` is not in: {objection}"
        );
    }
}
