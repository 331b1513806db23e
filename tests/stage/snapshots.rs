//! Each kind of motion, before and after. `LOSPRE_BLESS=1` rewrites the second half of each file.

use crate::support::clif;
use crate::support::harness::{assert_always_as_stock, optimized};
use crate::support::target::NO_EGRAPH;
use lospre::{Moves, Options};

const DIVIDER: &str = "\n; After the stage:\n\n";

/// The e-graph is off, so that every difference is the stage's.
fn assert_snapshot(name: &str, counter: fn(Moves) -> u32) {
    let path = clif::in_tests(&format!("snapshots/{name}.clif"));
    let text = clif::read(&path).replace('\r', "");
    let (before, expected) = text.split_once(DIVIDER).unwrap_or((&text, ""));
    let func = clif::parse(before);
    assert_always_as_stock(&func);
    let pair = optimized(&func, NO_EGRAPH, &Options::default());
    let actual = pair.staged.func.to_string();
    assert!(
        counter(pair.report.moves) > 0,
        "{:?}\n{actual}",
        pair.report.moves
    );
    if std::env::var_os("LOSPRE_BLESS").is_some() {
        std::fs::write(&path, [before, DIVIDER, &actual].concat()).expect("the file is writable");
    } else {
        assert!(
            actual == expected,
            "{} differs; LOSPRE_BLESS=1 accepts this:\n{actual}",
            path.display()
        );
    }
}

macro_rules! snapshots {
    ($($(#[$only:meta])? $name:ident: $counter:ident,)*) => {$(
        $(#[$only])?
        #[test]
        fn $name() {
            assert_snapshot(stringify!($name), |moves| moves.$counter);
        }
    )*};
}

snapshots! {
    arm_then_join: expressions,
    speculated_chain: loads,
    // Later versions fuse this flag into its user, so there the product stays.
    #[cfg(not(cranelift_since = "136"))]
    two_results: expressions,
    check_then_load: trapping,
    translation: translated,
    forwarding: forwarded,
    division_splitting: split_divisions,
    sinking: sunk,
    pruning: pruned_parameters,
    rotation: rotated_loops,
    peeling: peeled_loops,
}
