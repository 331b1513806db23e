//! What a front end or an option could change so that one instruction moves.

use super::loops::Loops;
use super::origins::Origins;
use crate::clif::memory::{self, Access};
use crate::clif::wording::{lines, listed};
use cranelift_codegen::ir::{Function, Inst};
use lospre::Options;

#[derive(Clone, PartialEq)]
pub enum Remedy {
    /// These stores have no region and get one. The load gets one of its own if `moves_load`.
    Regions {
        stores: Vec<Inst>,
        moves_load: bool,
    },
    /// The blocks of these calls.
    Cold(Vec<Inst>),
    Readonly,
    NoTrap,
    CanMove,
    Unshared,
    Speculation,
    LoadMotion,
}

/// Sets of remedies to try, the likelier to be true first. Each has the hardest to promise first.
pub fn candidates(input: &Loops, inst: Inst, options: &Options) -> Vec<Vec<Remedy>> {
    let access = Access::of(input.func, inst);
    let is_new = |remedy: &Remedy| remedy.option(options.clone()) != *options;
    let Some(load) = access.filter(|access| access.is_load) else {
        return vec![[Remedy::Speculation].into_iter().filter(is_new).collect()];
    };
    let mut basics = Vec::from_iter(
        [Remedy::Unshared, Remedy::Speculation, Remedy::LoadMotion]
            .into_iter()
            .filter(is_new),
    );
    basics.extend((!load.flags.notrap()).then_some(Remedy::NoTrap));
    basics.extend((!load.flags.can_move()).then_some(Remedy::CanMove));
    // No flag may say that the loop spares memory that it plainly writes.
    if input.overwriter(inst).is_some() {
        return vec![basics];
    }
    let clobbers = input.clobbers(inst);
    let region =
        |&writer: &Inst| Access::of(input.func, writer).map(|store| store.flags.alias_region());
    let (stores, calls): (Vec<_>, Vec<_>) = clobbers
        .into_iter()
        .partition(|writer| region(writer).is_some());
    let regions = (!stores.is_empty()).then(|| Remedy::Regions {
        moves_load: load.flags.alias_region().is_none()
            || stores.iter().any(|store| region(store) != Some(None)),
        stores: stores
            .iter()
            .copied()
            .filter(|store| region(store) == Some(None))
            .collect(),
    });
    let mut sets = Vec::new();
    if calls.iter().all(|&call| input.can_spare(inst, call)) {
        let cold = (!calls.is_empty()).then(|| Remedy::Cold(calls.clone()));
        sets.push(
            regions
                .into_iter()
                .chain(cold)
                .chain(basics.clone())
                .collect(),
        );
    }
    if !calls.is_empty() {
        sets.push([Remedy::Readonly].into_iter().chain(basics).collect());
    }
    sets
}

impl Remedy {
    pub fn option(&self, options: Options) -> Options {
        match self {
            Self::Unshared => options.with_unshared_memory(true),
            Self::Speculation => options.with_speculation(true),
            Self::LoadMotion => options.with_load_motion(true),
            _ => options,
        }
    }

    pub fn edit(&self, func: &mut Function, load: Inst) {
        match self {
            Self::Regions { stores, moves_load } => {
                for group in [&stores[..], &[load][..usize::from(*moves_load)]] {
                    let region = Some(memory::new_region(func));
                    for &access in group {
                        memory::edit_flags(func, access, |flags| flags.with_alias_region(region));
                    }
                }
            }
            Self::Cold(calls) => {
                for block in Vec::from_iter(
                    calls
                        .iter()
                        .filter_map(|&call| func.layout.inst_block(call)),
                ) {
                    func.layout.set_cold(block);
                }
            }
            Self::Readonly => memory::edit_flags(func, load, |flags| flags.with_readonly()),
            Self::NoTrap => memory::edit_flags(func, load, |flags| flags.with_notrap()),
            Self::CanMove => memory::edit_flags(func, load, |flags| flags.with_can_move()),
            Self::Unshared | Self::Speculation | Self::LoadMotion => {}
        }
    }

    /// Those whose flags it edits.
    fn accesses(&self, load: Inst) -> Vec<Inst> {
        match self {
            Self::Regions { stores, moves_load } => stores
                .iter()
                .copied()
                .chain(moves_load.then_some(load))
                .collect(),
            Self::Readonly | Self::NoTrap | Self::CanMove => vec![load],
            Self::Cold(_) | Self::Unshared | Self::Speculation | Self::LoadMotion => Vec::new(),
        }
    }

    /// What to do, and what must be true for that. There is nothing to do for a flag: they go together.
    fn words(&self, origins: &Origins) -> (Option<String>, Option<&'static str>) {
        let at = |noun: &str, insts: &[Inst]| {
            let plural = if insts.len() == 1 { "" } else { "s" };
            format!(
                "the {noun}{plural} at {}",
                lines(insts.iter().map(|&inst| origins.line(inst)))
            )
        };
        match self {
            Self::Regions { stores, moves_load } => {
                let action = match (stores.is_empty(), moves_load) {
                    (true, _) => "give the load an alias region of its own".to_owned(),
                    (false, true) => format!(
                        "give the load one alias region and {} another",
                        at("store", stores)
                    ),
                    (false, false) => format!("give {} an alias region", at("store", stores)),
                };
                (
                    Some(action),
                    Some("no store in the loop writes what it reads"),
                )
            }
            Self::Cold(calls) => (
                Some(format!("put {} in `cold` blocks", at("call", calls))),
                Some("those seldom run"),
            ),
            Self::Readonly => (None, Some("its memory never changes")),
            Self::NoTrap | Self::CanMove => {
                (None, Some("its address is valid wherever it is known"))
            }
            Self::Unshared => (
                Some("pass --unshared-memory".to_owned()),
                Some("no other thread or signal handler touches the memory"),
            ),
            Self::Speculation => (Some("drop --no-speculation".to_owned()), None),
            Self::LoadMotion => (Some("drop --no-load-motion".to_owned()), None),
        }
    }
}

pub fn advice(load: Inst, remedies: &[Remedy], origins: &Origins) -> String {
    let (mut actions, mut conditions) = (Vec::new(), Vec::new());
    let edited = remedies.iter().flat_map(|remedy| remedy.accesses(load));
    let flagless = Vec::from_iter(edited.filter(|&access| origins.is_flagless(access)));
    if !flagless.is_empty() {
        let lines = lines(flagless.iter().map(|&access| origins.line(access)));
        actions.push(format!("at {lines}, use `stack_addr` and a plain access"));
    }
    for (action, condition) in remedies.iter().map(|remedy| remedy.words(origins)) {
        actions.extend(action);
        conditions.extend(condition.map(str::to_owned));
    }
    conditions.dedup();
    // The flag alone would let a poll leave its loop, which then never ends.
    let has = |remedy| remedies.contains(&remedy);
    if has(Remedy::CanMove) && !has(Remedy::Readonly) && !has(Remedy::Unshared) {
        conditions
            .push("the loop does not wait for another thread to write or protect it".to_owned());
    }
    let flags = [
        (Remedy::Readonly, "readonly"),
        (Remedy::NoTrap, "notrap"),
        (Remedy::CanMove, "can_move"),
    ];
    let flags = Vec::from_iter(
        flags
            .iter()
            .filter(|(flag, _)| remedies.contains(flag))
            .map(|&(_, name)| name),
    );
    if !flags.is_empty() {
        actions.push(format!("mark the load `{}`", flags.join(" ")));
    }
    match conditions.is_empty() {
        true => actions.join("; "),
        false => format!(
            "{}, if {}",
            actions.join("; "),
            listed(&conditions, usize::MAX)
        ),
    }
}
