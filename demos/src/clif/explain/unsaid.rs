//! Adds what the stage left unsaid: what else stayed in a loop or left it, and loops not reached.

use super::note::{Kind, Note};
use super::remarks::Run;
use crate::clif::flow::{Flow, instructions};
use crate::clif::memory::Access;
use cranelift_codegen::ir::{Function, Inst, Opcode};
use cranelift_codegen::loop_analysis::Loop;
use lospre::{Cause, Stop};
use std::collections::{HashMap, HashSet};

impl Run<'_> {
    pub fn notes(&self) -> Vec<Note> {
        let mut notes = self.remarks();
        if self.report.stop == Stop::Off {
            return notes;
        }
        if self.report.stop != Stop::Finished {
            notes.extend(self.unreached_loops(&notes));
        }
        let mut told: HashSet<_> = notes.iter().filter_map(|note| note.origin).collect();
        // What has left an inner loop may stay in an outer one, and then both are told.
        notes.extend(self.leavers(&told));
        notes.extend(self.stayers(&mut told));
        let changes = notes
            .iter()
            .filter(|note| note.kind.is_change() || note.kind == Kind::AsStock);
        let changed: HashSet<Loop> = changes
            .filter_map(|note| self.input.around(note.origin?))
            .collect();
        for note in &mut notes {
            if note
                .skipped
                .is_some_and(|skipped| changed.contains(&skipped))
            {
                note.topic.insert_str(0, "the rest of ");
            }
        }
        notes
    }

    /// Cranelift's optimiser makes no remarks, whether it works alone or on what the stage exposed.
    fn leavers(&self, told: &HashSet<Inst>) -> Vec<Note> {
        let staged = self.departed(self.output.func, &self.output.flow);
        let stock = self.stock.map(|func| self.departed(func, &Flow::of(func)));
        let stock = stock.as_ref().unwrap_or(&staged);
        let insts = instructions(self.input.func).map(|(_, inst)| inst);
        let note = |inst| {
            let (kind, how) = match stock.contains(&inst) {
                true => (Kind::AsStock, "as stock Cranelift does"),
                false => (Kind::Followed, "with the other changes"),
            };
            self.note(kind, Some(inst), format!("out of its loop, {how}"))
        };
        insts
            .filter(|inst| staged.contains(inst) && !told.contains(inst))
            .map(note)
            .collect()
    }

    /// The input's costly instructions whose loop is still one in `func`, and has no copy of them.
    fn departed(&self, func: &Function, flow: &Flow) -> HashSet<Inst> {
        let counterparts: HashMap<Loop, Loop> = (flow.loops.loops())
            .filter_map(|own| {
                let header = flow.loops.loop_header(own);
                Some((self.input.flow.loops.innermost_loop(header)?, own))
            })
            .collect();
        let (mut outside, mut inside) = (HashSet::new(), HashSet::new());
        for (block, inst) in instructions(func).filter(|&(_, inst)| is_costly(func, inst)) {
            if let Some(origin) = self.origins.of(func, inst)
                && let Some(&own) =
                    (self.input.around(origin)).and_then(|around| counterparts.get(&around))
            {
                match flow.contains(Some(own), block) {
                    true => inside.insert(origin),
                    false => outside.insert(origin),
                };
            }
        }
        &outside - &inside
    }

    fn stayers(&self, told: &mut HashSet<Inst>) -> Vec<Note> {
        let (func, mut notes) = (self.output.func, Vec::new());
        let is_conspicuous = |inst| is_costly(func, inst) && self.output.is_invariant(inst);
        for (block, inst) in instructions(func).filter(|&(_, inst)| is_conspicuous(inst)) {
            let origin = self.origins.of(func, inst);
            if let Some(origin) = origin.filter(|&origin| told.insert(origin)) {
                let mut note = match func.layout.is_cold(block) {
                    true => self.note(Kind::Routine, Some(origin), "its block is cold".to_owned()),
                    false => self.note(Kind::Kept, Some(origin), self.diagnosis(inst, origin)),
                };
                if self.output.flow.depth(block) < note.depth {
                    note.topic.insert_str(0, "an outer loop's copy of ");
                }
                note.sets.uses.push(block);
                notes.push(note);
            }
        }
        notes
    }

    /// Why `inst` of the output stayed, where the stage has not said.
    fn diagnosis(&self, inst: Inst, origin: Inst) -> String {
        if Access::of(self.output.func, inst).is_some() {
            if *self.options != self.options.clone().with_load_motion(true) {
                return "--no-load-motion leaves every load where it is".to_owned();
            }
            if let Some(reason) = self.overwritten(origin).or_else(|| self.clobbered(inst)) {
                return reason;
            }
        }
        match &self.report.stop {
            Stop::Finished if !self.output.runs_on_every_trip(inst) => {
                "it is the same on every iteration but runs in only some, and the stage passed it over".to_owned()
            }
            Stop::Finished => {
                "it is the same on every iteration, but the stage passed it over".to_owned()
            }
            stop => {
                format!("it is the same on every iteration, but the stage stopped early ({stop})")
            }
        }
    }

    /// What may write the memory of `inst`, a load of the output, in its loop.
    fn clobbered(&self, inst: Inst) -> Option<String> {
        let func = self.output.func;
        let load = Access::of(func, inst)?;
        let is_warm = |&writer: &Inst| {
            (func.layout.inst_block(writer)).is_some_and(|block| !func.layout.is_cold(block))
        };
        let writer = self.output.clobbers(inst).into_iter().find(is_warm)?;
        let cause = match Access::of(func, writer).map(|store| store.flags.alias_region()) {
            None => Cause::Call,
            Some(None) => Cause::StoreWithoutRegion,
            Some(_) if load.flags.alias_region().is_none() => Cause::LoadWithoutRegion,
            Some(_) => Cause::AliasingStore,
        };
        let culprit = self.origins.of(func, writer);
        Some(culprit.map_or_else(|| cause.to_string(), |culprit| self.blame(cause, culprit)))
    }

    /// The innermost loops of which nothing was said before the stage stopped.
    fn unreached_loops(&self, notes: &[Note]) -> Vec<Note> {
        let flow = &self.input.flow;
        let remarked = notes
            .iter()
            .filter_map(|note| note.skipped.or_else(|| self.input.around(note.origin?)));
        let outer = flow
            .loops
            .loops()
            .filter_map(|inner| flow.loops.loop_parent(inner));
        let passed: HashSet<_> = remarked.chain(outer).collect();
        let unreached = flow
            .loops
            .loops()
            .filter(|candidate| !passed.contains(candidate));
        let note = |unreached| self.on_loop(unreached, self.report.stop.to_string());
        unreached.map(note).collect()
    }
}

/// Whether anyone who saw `inst` in a loop, with the same operands on every trip, would ask why.
fn is_costly(func: &Function, inst: Inst) -> bool {
    use Opcode as O;
    let opcode = func.dfg.insts[inst].opcode();
    matches!(
        opcode,
        O::Imul | O::Fmul | O::Fdiv | O::Sqrt | O::Umulhi | O::Smulhi
    ) || opcode.can_trap() && !opcode.is_terminator()
        || Access::of(func, inst).is_some_and(|access| access.is_load)
}
