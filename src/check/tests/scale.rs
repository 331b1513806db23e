//! The work of a proof grows with the function, and no faster.

use super::{Rewrite, rewrite};
use crate::check::{Premises, Proof, Work, check_within};

const SIZE: usize = 3000;

/// A chain of diamonds that each choose the next value of `v3`, around whatever `arm` does.
fn diamonds(start: &str, arm: &str, end: &str) -> Rewrite {
    let diamond = |index: usize| {
        let (head, side, next) = (2 * index + 1, 2 * index + 2, 2 * index + 3);
        let (old, new) = (2 * index + 10, 2 * index + 11);
        format!(
            "block{head}(v{old}: i64):
               brif v{old}, block{side}, block{next}(v{old})
             block{side}:
               {arm}
               v{new} = imul v{old}, v1
               jump block{next}(v{new})\n"
        )
    };
    let chain: String = (0..SIZE).map(diamond).collect();
    let last = 2 * SIZE + 1;
    rewrite(&format!(
        "{start}\njump block1(v0)\n{chain}block{last}(v3: i64):\n{end}\nreturn v3"
    ))
}

fn verdict_within(rewrite: &Rewrite, steps: usize) -> Result<(), String> {
    let (before, after) = rewrite.versions();
    let hints = &rewrite.hints;
    let run = || {
        check_within(
            Proof::Motion,
            [&before, &after],
            hints,
            Premises::NONE,
            &Work::new(steps as u64),
        )
    };
    let small_stack = std::thread::Builder::new().stack_size(256 * 1024);
    let verdict = std::thread::scope(|scope| small_stack.spawn_scoped(scope, run).unwrap().join());
    verdict.unwrap().map_err(|objection| objection.to_string())
}

#[test]
fn long_chains_take_linear_work_and_little_stack() {
    let hoisted = diamonds("+ trapz v2, user1", "", "- trapz v2, user1");
    let merged = diamonds("trapz v2, user1", "- trapz v2, user1", "");
    let stored = diamonds("", "store v1, v2", "v4 = load.i64 v2\ntrapz v4, user1");
    for rewrite in [hoisted, merged, stored] {
        assert_eq!(verdict_within(&rewrite, 100 * SIZE), Ok(()));
    }
}

#[test]
fn deep_nests_take_linear_work() {
    let last = 2 * SIZE + 1;
    let header = |block| format!("block{block}:\njump block{}\n", block + 1);
    let latch = |block| {
        format!(
            "block{block}:\nstore v1, v2\nbrif v0, block{}, block{}\n",
            last - block,
            block + 1
        )
    };
    let nest: String = (1..=SIZE)
        .map(header)
        .chain((SIZE + 1..last).map(latch))
        .collect();
    let same = rewrite(&format!("jump block1\n{nest}block{last}:\nreturn v0"));
    assert_eq!(verdict_within(&same, 100 * SIZE), Ok(()));
}

#[test]
fn a_proof_that_is_too_long_is_an_objection() {
    let objection = verdict_within(&diamonds("", "", ""), 10 * SIZE).unwrap_err();
    assert!(objection.contains("could not be proved"), "{objection}");
}
