//! Mutates the demo's programs at random. The front end must refuse a mutant with a line number or
//! emit CLIF that verifies, before and after the stage, and never panic.
//!
//! `LOSPRE_FUZZ_PROGRAMS=1000000` gives a long run, and `LOSPRE_FUZZ_SEED` the first seed.

use super::lexer::{self, Kind};
use super::translate;
use crate::demo::SAMPLES;
use crate::jit::host_isa;
use cranelift_codegen::Context;
use fastrand::Rng;
use lospre::{Options, Stage, Stop};
use std::panic::{self, AssertUnwindSafe};

const FRAGMENTS: &str = r#"break;|continue;|return;|return 0;|while (true) {}|for (;;)|do|else|if (1)
|default:|case 0:|case -1:|switch (0) {}|const|void|byte|bool|[]|{}|(int)|(float)|(bool)|(byte)|!|~|-
|? 1 : 2.0|&& false|new int[1]|print();|"text"|'c'|'|"|\|/*|é|0x|1e|1e999|9223372036854775808|_start"#;

/// A piece of text, and its kind if it is one of the original's tokens.
type Piece<'a> = (&'a str, Option<Kind>);

fn mutate<'a>(rng: &mut Rng, pieces: &mut Vec<Piece<'a>>) {
    let (here, there) = (rng.usize(..pieces.len()), rng.usize(..pieces.len()));
    let after = |pieces: &[Piece], from: usize| {
        let end = pieces[from..].iter().position(|piece| piece.0 == ";");
        end.map_or(pieces.len(), |distance| from + distance + 1)
    };
    let fragment = (
        rng.choice(Vec::from_iter(FRAGMENTS.split('|'))).unwrap(),
        None,
    );
    match rng.u8(..8) {
        0 => drop(pieces.remove(here)),
        1 => pieces.swap(here, there),
        2 => pieces.insert(here, fragment),
        3 => pieces.insert(after(pieces, here), fragment),
        4 => {
            let start = after(pieces, there);
            let statement = pieces[start..after(pieces, start)].to_vec();
            let target = after(pieces, here);
            pieces.splice(target..target, statement);
        }
        _ => {
            let kind = |piece: &Piece| piece.1.as_ref().map(std::mem::discriminant);
            let alike = pieces[there..]
                .iter()
                .find(|piece| kind(piece) == kind(&pieces[here]));
            pieces[here] = alike.cloned().unwrap_or(fragment);
        }
    }
}

fn mutant(seed: u64) -> String {
    let rng = &mut Rng::with_seed(seed);
    let tokens = lexer::tokenize(rng.choice(SAMPLES).unwrap().text).unwrap();
    let mut pieces = Vec::from_iter(
        tokens
            .into_iter()
            .map(|token| (token.text, Some(token.kind))),
    );
    for _ in 0..rng.usize(1..=2) {
        mutate(rng, &mut pieces);
    }
    if rng.u8(..16) == 0 {
        pieces.truncate(rng.usize(..pieces.len()));
    }
    let text = Vec::from_iter(pieces.iter().map(|piece| piece.0));
    text.join(" ").replace("; ", ";\n")
}

fn is_accepted(text: &str, stage: &mut Stage) -> bool {
    let isa = &*stage.lowering_isa();
    let outcome = translate("mutant", text, isa);
    match &outcome {
        Ok(program) => {
            for function in &program.functions {
                let mut context = Context::for_function(function.func.clone());
                context.verify(isa).unwrap();
                let report = stage
                    .optimize(&mut context, &Options::default().with_checker(true))
                    .unwrap();
                assert!(!matches!(report.stop, Stop::Objection(_)), "{report}");
                cranelift_codegen::verify_function(&context.func, isa).unwrap();
            }
        }
        Err(error) => {
            let line: usize = error
                .to_string()
                .split(':')
                .nth(1)
                .unwrap()
                .parse()
                .unwrap();
            assert!((1..=text.split('\n').count()).contains(&line), "{error}");
        }
    }
    outcome.is_ok()
}

#[test]
fn mutants_are_refused_or_verify() {
    let setting = |name, default| std::env::var(name).map_or(default, |text| text.parse().unwrap());
    let (first, count) = (
        setting("LOSPRE_FUZZ_SEED", 0),
        setting("LOSPRE_FUZZ_PROGRAMS", 2000),
    );
    let mut stage = Stage::new(host_isa(true).unwrap()).unwrap();
    let accepted = (first..first + count).filter(|&seed| {
        let text = mutant(seed);
        panic::catch_unwind(AssertUnwindSafe(|| is_accepted(&text, &mut stage)))
            .unwrap_or_else(|_| panic!("seed {seed} fails:\n{text}"))
    });
    let accepted = accepted.count() as u64;
    println!("{accepted} of {count} mutants were accepted");
    assert!(accepted >= count / 50, "too few mutants reach the verifier");
}
