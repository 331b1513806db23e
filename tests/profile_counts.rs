//! Counters count exactly, and missing counts are completed.

use cranelift_codegen::ir::{Block, Function, InstructionData, Opcode, types};
use cranelift_codegen::{Context, settings, verify_function};
use cranelift_jit::{JITBuilder, JITModule};
use cranelift_module::{Module, default_libcall_names};
use fastrand::Rng;
use lospre::{Counters, Profile, ProfileError};
use std::cell::RefCell;
use std::fmt::Write;

fn parse(text: &str) -> Function {
    cranelift_reader::parse_functions(text).unwrap().remove(0)
}

fn block(number: usize) -> Block {
    Block::from_u32(number as u32)
}

const MULTIPLIER: u64 = 6_364_136_223_846_793_005;

/// A function that walks a random graph, steered by a generator that its blocks pass along.
/// Some blocks call back. The last one returns.
struct Walk {
    successors: Vec<Vec<usize>>,
    calls: Vec<bool>,
}

impl Walk {
    fn random(rng: &mut Rng) -> Self {
        let count = rng.usize(2..14);
        let successors = (0..count).map(|from| {
            let slots = if from + 1 == count {
                0
            } else {
                rng.usize(1..5)
            };
            let lowest = |slot| if slot == 0 { from + 1 } else { 1 };
            (0..slots)
                .map(|slot| rng.usize(lowest(slot)..count))
                .collect()
        });
        Self {
            successors: successors.collect(),
            calls: (0..count).map(|_| rng.u8(..4) == 0).collect(),
        }
    }

    fn function(&self, callback: usize) -> Function {
        let mut text = "function %walk(i64) {\nsig0 = ()\n".to_owned();
        for (from, successors) in self.successors.iter().enumerate() {
            let v = |n: usize| format!("v{}", 20 * from + n);
            let mut line = |line: String| writeln!(text, "{line}").unwrap();
            line(format!("block{from}({}: i64):", v(0)));
            if self.calls[from] {
                line(format!("{} = iconst.i64 {callback}", v(1)));
                line(format!("call_indirect sig0, {}()", v(1)));
            }
            line(format!("{} = iconst.i64 {MULTIPLIER}", v(2)));
            line(format!("{} = imul {}, {}", v(3), v(0), v(2)));
            line(format!("{} = iconst.i64 {}", v(4), successors.len()));
            line(format!("{} = umulhi {}, {}", v(5), v(3), v(4)));
            line(format!("{} = ireduce.i32 {}", v(6), v(5)));
            let to: Vec<_> = successors
                .iter()
                .map(|to| format!("block{to}({})", v(3)))
                .collect();
            line(match &to[..] {
                [] => "return".to_owned(),
                [only] => format!("jump {only}"),
                [first, second] => format!("brif {}, {first}, {second}", v(6)),
                [default, rest @ ..] => {
                    format!("br_table {}, {default}, [{}]", v(6), rest.join(", "))
                }
            });
        }
        parse(&(text + "}"))
    }

    /// Runs it once in Rust, adding to `profile`. Returns the profile at each call.
    fn simulate(&self, mut state: u64, profile: &mut Profile) -> Vec<Profile> {
        let (mut here, mut at_calls) = (0, Vec::new());
        loop {
            let from = block(here);
            profile.set_block_count(from, profile.block_count(from).unwrap() + 1);
            at_calls.extend(self.calls[here].then(|| profile.clone()));
            let slots = self.successors[here].len();
            if slots == 0 {
                return at_calls;
            }
            state = state.wrapping_mul(MULTIPLIER);
            let slot = (((u128::from(state) * slots as u128) >> 64) as usize + 1) % slots;
            profile.set_edge_count(from, slot, profile.edge_count(from, slot).unwrap() + 1);
            here = self.successors[here][slot];
        }
    }

    /// Every block, and every edge as its block and slot.
    fn sites(&self) -> Vec<(Block, Option<usize>)> {
        let slots = |from: usize| (0..self.successors[from].len()).map(Some).chain([None]);
        let sites = |from| slots(from).map(move |slot| (block(from), slot));
        (0..self.successors.len()).flat_map(sites).collect()
    }
}

fn get(profile: &Profile, (block, slot): (Block, Option<usize>)) -> u64 {
    let edge = |slot| profile.edge_count(block, slot);
    slot.map_or(profile.block_count(block), edge).unwrap()
}

fn set(profile: &mut Profile, (block, slot): (Block, Option<usize>), count: u64) {
    match slot {
        Some(slot) => profile.set_edge_count(block, slot, count),
        None => profile.set_block_count(block, count),
    }
}

thread_local! {
    static WATCHED: RefCell<Option<Counters>> = const { RefCell::new(None) };
    static SEEN: RefCell<Vec<Profile>> = const { RefCell::new(Vec::new()) };
}

extern "C" fn take_profile() {
    let profile = WATCHED.with_borrow(|counters| counters.as_ref().map(Counters::profile));
    SEEN.with_borrow_mut(|seen| seen.extend(profile));
}

#[test]
fn counters_are_exact_even_in_the_middle_of_a_call() {
    let flags = [("opt_level", "speed")];
    let mut module =
        JITModule::new(JITBuilder::with_flags(&flags, default_libcall_names()).unwrap());
    for seed in 0..150 {
        let rng = &mut Rng::with_seed(seed);
        let walk = Walk::random(rng);
        let mut func = walk.function(take_profile as *const () as usize);
        func.signature.call_conv = module.isa().default_call_conv();
        func.dfg
            .signatures
            .values_mut()
            .for_each(|s| s.call_conv = module.isa().default_call_conv());
        let mut expected = Profile::new(&func).completed(&func).unwrap();
        let counters = Counters::instrument(&mut func, module.isa().pointer_type());
        WATCHED.set(Some(counters.clone()));

        let id = module.declare_anonymous_function(&func.signature).unwrap();
        module
            .define_function(id, &mut Context::for_function(func))
            .unwrap();
        module.finalize_definitions().unwrap();
        // SAFETY: the function has this signature, and its counters and module outlive the calls.
        let run: extern "C" fn(u64) =
            unsafe { std::mem::transmute(module.get_finalized_function(id)) };
        for calls in 1..4 {
            let state = rng.u64(..) | 1;
            run(state);
            assert_eq!(
                SEEN.take(),
                walk.simulate(state, &mut expected),
                "seed {seed}"
            );
            assert_eq!(counters.profile(), expected, "seed {seed}");
            assert!(counters.total() >= calls);
        }
    }
}

fn count_stores(func: &Function) -> usize {
    let insts = func
        .layout
        .blocks()
        .flat_map(|block| func.layout.block_insts(block));
    insts
        .filter(|&inst| func.dfg.insts[inst].opcode() == Opcode::Store)
        .count()
}

const LOOP: &str = "function %loop(i32) {
    block0(v0: i32):
        jump block1
    block1:
        brif v0, block2, block5
    block2:
        brif v0, block3, block4
    block3:
        jump block4
    block4:
        jump block1
    block5:
        return
}";

#[test]
fn only_independent_paths_get_a_counter() {
    let stores = |text: &str| {
        let mut func = parse(text);
        assert!(Counters::instrument(&mut func, types::I64).is_counting());
        count_stores(&func)
    };
    assert_eq!(stores(LOOP), 3);
    assert_eq!(
        stores(&LOOP.replace("block3:", "block3:\ntrapz v0, user1")),
        4
    );
    assert_eq!(
        stores(&LOOP.replace("block3:", "block3:\nv1 = load.i8 v0")),
        4
    );
}

#[test]
fn foreign_pointers_leave_the_function_alone() {
    let mut func = parse(LOOP);
    let counters = Counters::instrument(&mut func, types::I32);
    assert!(!counters.is_counting());
    assert_eq!(func, parse(LOOP));
    assert_eq!(counters.profile(), Profile::new(&func));
}

#[test]
fn exception_edges_and_shared_tables_are_split_apart() {
    let mut func = parse(
        "function %f(i32) -> i64 tail {
            sig0 = () -> i64 tail
            fn0 = %g sig0
        block0(v0: i32):
            v1 = iconst.i64 1
            try_call fn0(), sig0, block1(ret0, v1), [ tag0: block1(exn0, exn1), default: block2 ]
        block1(v2: i64, v3: i64):
            br_table v0, block2, [block3, block3]
        block2:
            br_table v0, block2, [block3, block3]
        block3:
            return v1
        }",
    );
    let [first, second] = [1, 2].map(|n| func.layout.last_inst(block(n)).unwrap());
    assert!(matches!(
        func.dfg.insts[first],
        InstructionData::BranchTable { .. }
    ));
    func.dfg.insts[second] = func.dfg.insts[first];
    let _counters = Counters::instrument(&mut func, types::I64);
    assert_ne!(func.dfg.insts[second], func.dfg.insts[first]);
    assert_eq!(count_stores(&func), 8);

    let flags = settings::Flags::new(settings::builder());
    verify_function(&func, &flags).unwrap();
    let isa = cranelift_native::builder().unwrap().finish(flags).unwrap();
    let mut ctx = Context::for_function(func);
    ctx.compile(&*isa, &mut Default::default()).unwrap();
}

/// Whether conservation fixes the count of `site`, which it does unless the site is on a cycle
/// of unknown sites.
fn is_determined(walk: &Walk, unknown: &[(Block, Option<usize>)], site: usize) -> bool {
    let last = 2 * walk.successors.len() - 1;
    let ends = |&(block, slot): &(Block, Option<usize>)| {
        let from = block.as_u32() as usize;
        match slot {
            None => [2 * from, (2 * from + 1) % last],
            Some(slot) => [2 * from + 1, 2 * walk.successors[from][slot]],
        }
    };
    let mut parts: Vec<usize> = (0..last).collect();
    for other in unknown.iter().filter(|&other| *other != unknown[site]) {
        let [old, new] = ends(other).map(|end| parts[end]);
        parts
            .iter_mut()
            .filter(|part| **part == old)
            .for_each(|part| *part = new);
    }
    let [tail, head] = ends(&unknown[site]);
    parts[tail] != parts[head]
}

#[test]
fn counts_that_conservation_determines_are_exact() {
    let mut derived = 0;
    for seed in 0..600 {
        let rng = &mut Rng::with_seed(seed);
        let walk = Walk::random(rng);
        let func = walk.function(0);
        let mut truth = Profile::new(&func).completed(&func).unwrap();
        for _ in 0..5 {
            walk.simulate(rng.u64(..) | 1, &mut truth);
        }
        let (given, unknown): (Vec<_>, Vec<_>) =
            walk.sites()
                .into_iter()
                .partition(|(_, slot)| match seed % 4 {
                    0 => slot.is_none(),
                    1 => slot.is_some(),
                    _ => rng.u8(..3) == 0,
                });
        let mut partial = Profile::new(&func);
        given
            .iter()
            .for_each(|&site| set(&mut partial, site, get(&truth, site)));
        let completed = partial.completed(&func).unwrap();
        let determined = (0..unknown.len()).filter(|&site| is_determined(&walk, &unknown, site));
        for site in determined.map(|site| unknown[site]) {
            assert_eq!(
                get(&completed, site),
                get(&truth, site),
                "seed {seed}, {site:?}"
            );
            derived += 1;
        }
    }
    assert!(derived > 3000);
}

#[test]
fn absurd_counts_are_kept_and_completed() {
    for seed in 0..600 {
        let rng = &mut Rng::with_seed(seed);
        let walk = Walk::random(rng);
        let func = walk.function(0);
        let (mut profile, mut given) = (Profile::new(&func), walk.sites());
        given.retain(|_| rng.u64(..=seed % 5) == 0);
        for &site in &given {
            set(
                &mut profile,
                site,
                rng.choice([0, 1, 1 << 63, u64::MAX]).unwrap(),
            );
        }
        let completed = profile.completed(&func).unwrap();
        assert!(
            given
                .iter()
                .all(|&site| get(&completed, site) == get(&profile, site))
        );
        assert_eq!(completed.completed(&func), Ok(completed));
    }
}

fn completed_loop(given: &[(usize, u64)]) -> Vec<u64> {
    let func = parse(LOOP);
    let mut profile = Profile::new(&func);
    for &(number, count) in given {
        profile.set_block_count(block(number), count);
    }
    let profile = profile.completed(&func).unwrap();
    (0..6)
        .map(|number| profile.block_count(block(number)).unwrap())
        .collect()
}

#[test]
fn what_is_not_determined_is_guessed() {
    assert_eq!(completed_loop(&[]), [0; 6]);
    assert_eq!(completed_loop(&[(0, 0)]), [0; 6]);
    assert_eq!(completed_loop(&[(0, 10)]), [10, 80, 70, 35, 70, 10]);
    assert_eq!(completed_loop(&[(0, 10), (3, 0)]), [10, 80, 70, 0, 70, 10]);
    assert_eq!(completed_loop(&[(2, 1000)]), [1, 1001, 1000, 500, 1000, 1]);
    assert_eq!(completed_loop(&[(3, 0)]), [1024, 8192, 7168, 0, 7168, 1024]);
}

#[test]
fn counts_of_things_that_do_not_exist_are_refused() {
    let func = parse(LOOP);
    for (site, error) in [
        ((block(6), None), ProfileError::NoSuchBlock(block(6))),
        ((block(9), Some(0)), ProfileError::NoSuchEdge(block(9), 0)),
        ((block(1), Some(2)), ProfileError::NoSuchEdge(block(1), 2)),
    ] {
        let mut profile = Profile::new(&func);
        set(&mut profile, site, 1);
        assert_eq!(profile.completed(&func), Err(error));
    }
}
