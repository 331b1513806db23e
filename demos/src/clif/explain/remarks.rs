//! Puts the stage's remarks into the input's words.

use super::loops::Loops;
use super::note::{Kind, Note};
use super::origins::Origins;
use crate::clif::flags::technique_name;
use crate::clif::memory::Access;
use crate::clif::wording::listed;
use cranelift_codegen::ir::{Block, Function, Inst, SourceLoc};
use cranelift_codegen::loop_analysis::Loop;
use lospre::{Cause, Obstacle, Options, Outcome, Place, Remark, Report, Sets, Technique};

/// One run of the stage, and the input that it began with.
pub struct Run<'a> {
    pub origins: &'a Origins<'a>,
    pub input: &'a Loops<'a>,
    pub output: &'a Loops<'a>,
    /// What stock Cranelift makes of the input, if that is not the output.
    pub stock: Option<&'a Function>,
    pub report: &'a Report,
    pub options: &'a Options,
}

impl Run<'_> {
    pub fn remarks(&self) -> Vec<Note> {
        let remarks = self.report.remarks.iter();
        remarks.map(|remark| self.remarked(remark)).collect()
    }

    pub fn note(&self, kind: Kind, origin: Option<Inst>, detail: String) -> Note {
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
            skipped: None,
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
        let slot = origin.and_then(|origin| self.origins.slot(origin));
        match &remark.outcome {
            _ if kind == Kind::Skipped => self.skipped(note, remark.block),
            // It is about the slot: the access may well move, and is told apart.
            Outcome::Stayed(obstacle) if obstacle.cause == Cause::Escapes => Note {
                origin: None,
                topic: slot.map_or_else(
                    || "a slot in memory".to_owned(),
                    |slot| format!("{slot} in memory"),
                ),
                ..note
            },
            Outcome::Applied { .. } if let Some(slot) = slot => Note {
                topic: format!("{} ({slot})", note.topic),
                ..note
            },
            _ => note,
        }
    }

    /// The stage names an instruction of the loop's `header`, which may no longer be the input's.
    fn skipped(&self, note: Note, header: Block) -> Note {
        let known = Some(header).filter(|&header| self.input.func.layout.is_block_inserted(header));
        let block = known.or_else(|| note.origin.map(|origin| self.origins.block(origin)));
        match block.and_then(|block| self.input.flow.loops.innermost_loop(block)) {
            Some(skipped) => self.on_loop(skipped, note.detail),
            None => Note {
                topic: self.describe_loop(block.unwrap_or(header)),
                ..note
            },
        }
    }

    pub fn on_loop(&self, skipped: Loop, detail: String) -> Note {
        let header = self.input.flow.loops.loop_header(skipped);
        let first = self.input.func.layout.first_inst(header);
        Note {
            line: first.map(|first| self.origins.line(first)),
            topic: self.describe_loop(header),
            depth: self.input.flow.depth(header),
            skipped: Some(skipped),
            ..self.note(Kind::Skipped, None, detail)
        }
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
            return match is_rule {
                true => format!("{reason}, and {cause}"),
                false => reason,
            };
        }
        let Some(text) = &obstacle.instruction else {
            return cause.to_string();
        };
        match self.origins.find(text, obstacle.srcloc) {
            Some(culprit) => self.blame(cause, culprit),
            None => format!("{cause} ({})", self.new_culprit(text, obstacle.srcloc)),
        }
    }

    pub fn overwritten(&self, load: Inst) -> Option<String> {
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

    pub fn blame(&self, cause: Cause, culprit: Inst) -> String {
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
