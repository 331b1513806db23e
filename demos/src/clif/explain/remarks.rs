//! Puts the stage's remarks into the input's words, and adds what the stage left unsaid.

use super::loops::Loops;
use super::note::{Kind, Note};
use super::origins::Origins;
use crate::clif::flags::technique_name;
use crate::clif::flow::instructions;
use crate::clif::memory::Access;
use crate::clif::wording::listed;
use cranelift_codegen::ir::{Block, Inst, Opcode, SourceLoc};
use lospre::{Cause, Obstacle, Options, Outcome, Place, Remark, Report, Sets, Stop, Technique};
use std::collections::HashSet;

/// One run of the stage, and the input that it began with.
pub struct Run<'a> {
    pub origins: &'a Origins<'a>,
    pub input: &'a Loops<'a>,
    pub output: &'a Loops<'a>,
    pub report: &'a Report,
    pub options: &'a Options,
}

impl Run<'_> {
    pub fn notes(&self) -> Vec<Note> {
        let mut notes = Vec::from_iter(
            self.report
                .remarks
                .iter()
                .map(|remark| self.remarked(remark)),
        );
        if self.report.stop == Stop::Off {
            return notes;
        }
        if self.report.stop != Stop::Finished {
            notes.extend(self.unreached_loops(&notes));
        }
        let mut told: HashSet<_> = notes.iter().filter_map(|note| note.origin).collect();
        for (block, inst) in
            instructions(self.output.func).filter(|&(block, inst)| self.is_conspicuous(block, inst))
        {
            let origin = self.origins.of(self.output.func, inst);
            if let Some(origin) = origin.filter(|&origin| told.insert(origin)) {
                let mut note = self.note(Kind::Kept, Some(origin), self.diagnosis(inst, origin));
                note.sets.uses.push(block);
                notes.push(note);
            }
        }
        notes
    }

    fn note(&self, kind: Kind, origin: Option<Inst>, detail: String) -> Note {
        let origins = self.origins;
        let detail = match origin.is_some_and(|origin| origins.is_pinned(origin)) {
            true => "it must run as it is written".to_owned(),
            false => detail,
        };
        Note {
            kind,
            origin,
            line: origin.map(|origin| origins.line(origin)),
            topic: origin
                .map(|origin| origins.describe(origin))
                .unwrap_or_default(),
            detail,
            hint: None,
            saving: 0.0,
            depth: origin.map_or(0, |origin| origins.flow.depth(origins.block(origin))),
            count: 1,
            sets: Sets::default(),
        }
    }

    fn remarked(&self, remark: &Remark) -> Note {
        let origin = self.origins.find(&remark.instruction, remark.srcloc);
        let (kind, detail, saving) = match &remark.outcome {
            Outcome::Moved { saving, .. } => (Kind::Moved, self.way(remark, origin), *saving),
            Outcome::Stayed(obstacle) if obstacle.cause == Cause::NotWorthARegister => {
                (Kind::Routine, obstacle.cause.to_string(), 0.0)
            }
            Outcome::Stayed(obstacle) if obstacle.cause == Cause::Skipped => {
                (Kind::Skipped, obstacle.cause.to_string(), 0.0)
            }
            Outcome::Stayed(obstacle) => (Kind::Kept, self.reason(obstacle, origin), 0.0),
            Outcome::Applied {
                technique, saving, ..
            } => (Kind::Changed, effect(*technique), *saving),
            other => (Kind::Changed, format!("{other:?}"), 0.0),
        };
        let mut note = Note {
            saving,
            sets: remark.sets.clone(),
            ..self.note(kind, origin, detail)
        };
        if origin.is_none() {
            note.topic = self.origins.describe_new(&remark.instruction);
            note.line = self.origins.line_at(remark.srcloc);
            note.depth = self.output.flow.depth(remark.block);
        }
        if kind == Kind::Skipped {
            let header = origin.map(|origin| self.origins.block(origin));
            note.topic = self.describe_loop(header.unwrap_or(remark.block));
        }
        note
    }

    fn describe_loop(&self, header: Block) -> String {
        match self.origins.describe_block(header) {
            _ if self.origins.is_demo() => "the loop".to_owned(),
            Some(header) => format!("the loop at {header}"),
            None => "a new loop".to_owned(),
        }
    }

    fn way(&self, remark: &Remark, origin: Option<Inst>) -> String {
        let (origins, insertions) = (self.origins, &remark.sets.insertions);
        if insertions.is_empty() {
            return "away, since its value is already at hand".to_owned();
        }
        let name = |block| origins.describe_block(block);
        let mut places = Vec::new();
        for place in insertions {
            let text = match *place {
                Place::Edge(from, to) if !origins.is_demo() => (name(from).zip(name(to)))
                    .map(|(from, to)| format!("the edge from {from} to {to}")),
                Place::Block(block) | Place::Edge(block, _) => name(block),
                _ => None,
            };
            let text = text.unwrap_or_else(|| "a new block".to_owned());
            if !places.contains(&text) {
                places.push(text);
            }
        }
        let depth = |place: &Place| match *place {
            Place::Block(block) => self.output.flow.depth(block),
            Place::Edge(from, to) => self.output.flow.depth(from).min(self.output.flow.depth(to)),
            _ => usize::MAX,
        };
        let home = origin.map_or(remark.block, |origin| origins.block(origin));
        let leaves_loop = insertions
            .iter()
            .all(|place| depth(place) < origins.flow.depth(home));
        let from = match name(home).filter(|_| !origins.is_demo()) {
            _ if leaves_loop && origins.is_demo() => return "out of its loop".to_owned(),
            _ if leaves_loop => "out of its loop, ".to_owned(),
            Some(home) => format!("from {home} "),
            None => String::new(),
        };
        format!("{from}to {}", listed(&places, 4))
    }

    /// The stage speaks of the function as it has it by then. The input may show a plainer cause.
    fn reason(&self, obstacle: &Obstacle, origin: Option<Inst>) -> String {
        let cause = obstacle.cause;
        let load = origin.and_then(|origin| Access::of(self.input.func, origin));
        let is_rule = matches!(cause, Cause::GuardedLoad | Cause::MayTrap | Cause::Poll);
        if is_rule && origin.is_some_and(|origin| self.input.varies(origin)) {
            let what = if load.is_some() {
                "its address"
            } else {
                "an operand"
            };
            return format!("{what} changes on every iteration");
        }
        if cause == Cause::GuardedLoad && load.is_some_and(|load| load.flags.can_move()) {
            return "its address would be computed anew, and `can_move` does not vouch for that one".to_owned();
        }
        let is_memory = matches!(
            cause,
            Cause::StoreWithoutRegion
                | Cause::LoadWithoutRegion
                | Cause::AliasingStore
                | Cause::Call
        );
        if (is_rule || is_memory)
            && let Some(reason) = origin.and_then(|origin| self.overwritten(origin))
        {
            return reason;
        }
        let Some(text) = &obstacle.instruction else {
            return cause.to_string();
        };
        match self.origins.find(text, obstacle.srcloc) {
            Some(culprit) => self.blame(cause, culprit),
            None => format!("{cause} ({})", self.new_culprit(text, obstacle.srcloc)),
        }
    }

    fn overwritten(&self, load: Inst) -> Option<String> {
        let line = self.origins.line(self.input.overwriter(load)?);
        Some(format!("the store at line {line} writes the same address"))
    }

    fn new_culprit(&self, text: &str, at: SourceLoc) -> String {
        let near = self
            .origins
            .line_at(at)
            .map(|line| format!(" at line {line}"));
        self.origins.describe_new(text) + &near.unwrap_or_default()
    }

    fn blame(&self, cause: Cause, culprit: Inst) -> String {
        let line = self.origins.line(culprit);
        match cause {
            Cause::StoreWithoutRegion => format!("the store at line {line} has no alias region"),
            Cause::AliasingStore => {
                format!("the store at line {line} writes the same alias region")
            }
            _ => {
                let opcode = self.input.func.dfg.insts[culprit].opcode();
                format!("{cause} (`{opcode}` at line {line})")
            }
        }
    }

    /// Whether anyone who saw `inst` in the output's loop would ask why it is still there.
    fn is_conspicuous(&self, block: Block, inst: Inst) -> bool {
        use Opcode as O;
        let func = self.output.func;
        let opcode = func.dfg.insts[inst].opcode();
        let is_costly = matches!(
            opcode,
            O::Imul | O::Fmul | O::Fdiv | O::Sqrt | O::Umulhi | O::Smulhi
        ) || opcode.can_trap() && !opcode.is_terminator()
            || Access::of(func, inst).is_some_and(|access| access.is_load);
        is_costly && !func.layout.is_cold(block) && self.output.is_invariant(inst)
    }

    /// Why `inst` of the output stayed, where the stage has not said.
    fn diagnosis(&self, inst: Inst, origin: Inst) -> String {
        let func = self.output.func;
        if let Some(load) = Access::of(func, inst) {
            if *self.options != self.options.clone().with_load_motion(true) {
                return "--no-load-motion leaves every load where it is".to_owned();
            }
            if let Some(reason) = self.overwritten(origin) {
                return reason;
            }
            let is_warm = |&writer: &Inst| {
                func.layout
                    .inst_block(writer)
                    .is_some_and(|block| !func.layout.is_cold(block))
            };
            if let Some(writer) = self.output.clobbers(inst).into_iter().find(is_warm) {
                let cause = match Access::of(func, writer).map(|store| store.flags.alias_region()) {
                    None => Cause::Call,
                    Some(None) => Cause::StoreWithoutRegion,
                    Some(_) if load.flags.alias_region().is_none() => Cause::LoadWithoutRegion,
                    Some(_) => Cause::AliasingStore,
                };
                return self
                    .origins
                    .of(func, writer)
                    .map_or_else(|| cause.to_string(), |culprit| self.blame(cause, culprit));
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

    /// The innermost loops of which nothing was said before the stage stopped.
    fn unreached_loops(&self, notes: &[Note]) -> Vec<Note> {
        let (flow, layout) = (&self.origins.flow, &self.input.func.layout);
        let remarked = notes
            .iter()
            .filter_map(|note| self.input.around(note.origin?));
        let outer = flow
            .loops
            .loops()
            .filter_map(|inner| flow.loops.loop_parent(inner));
        let passed: HashSet<_> = remarked.chain(outer).collect();
        let unreached = flow
            .loops
            .loops()
            .filter(|candidate| !passed.contains(candidate));
        let note = |unreached| {
            let header = flow.loops.loop_header(unreached);
            Note {
                line: layout
                    .first_inst(header)
                    .map(|first| self.origins.line(first)),
                topic: self.describe_loop(header),
                depth: flow.depth(header),
                ..self.note(Kind::Skipped, None, self.report.stop.to_string())
            }
        };
        unreached.map(note).collect()
    }
}

/// What a technique did to an instruction, and its name for `--without`.
fn effect(technique: Technique) -> String {
    let name = technique_name(technique);
    let effect = match technique {
        Technique::SlotPromotion => "its stack slot is not read from memory while it is private",
        Technique::AddressAnalysis => "it is the address of a symbol that was declared before",
        Technique::StoreSinking => "it is stored only where it can be seen",
        Technique::LoopRotation => "its loop is tested at the bottom",
        Technique::LoopPeeling => "its loop's first trip is copied in front",
        Technique::JumpThreading => "an edge on which it is decided skips it",
        Technique::ImpliedChecks => "another check does its work",
        Technique::StrengthReduction => "it is carried round its loop and stepped",
        Technique::ConstantHoisting => "it is held in a register through its loop",
        Technique::RemainderFromQuotient => "it is computed from its quotient",
        Technique::LoadFolding => "it extends its own value, or adds its index's constant",
        _ => return name,
    };
    format!("{effect} ({name})")
}
