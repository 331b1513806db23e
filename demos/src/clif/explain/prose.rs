//! Puts the stage's remarks into words.

use super::Explanation;
use super::lines::Locator;
use cranelift_codegen::ir::{AliasRegion, Function};
use lospre::{Cause, Obstacle, Outcome, Remark, Report, Sets, Stop};
use std::fmt::{self, Write};

/// How many routine notes are printed for one function.
const ROUTINE_NOTES: usize = 5;

/// A remark, ready to print.
pub struct Note {
    pub line: Option<usize>,
    pub moved: bool,
    /// Merely cheaper to compute again. Real programs have thousands of these.
    pub routine: bool,
    pub instruction: String,
    /// What follows "moved" or "kept" and the instruction.
    pub detail: String,
    pub hint: Option<&'static str>,
    pub sets: Sets,
}

impl Note {
    pub fn verb(&self) -> &'static str {
        if self.moved { "moved" } else { "kept" }
    }
}

pub fn summary(report: &Report, unit: &str) -> String {
    let moves = &report.moves;
    let counts = [
        (moves.expressions, "moved", "expression"),
        (moves.split_divisions, "split", "division"),
        (moves.rotated_loops, "rotated", "loop"),
        (moves.peeled_loops, "peeled", "loop"),
        (moves.pruned_parameters, "removed", "block parameter"),
    ];
    let mut parts = Vec::new();
    for (count, verb, noun) in counts.into_iter().filter(|&(count, ..)| count > 0) {
        let plural = if count == 1 { "" } else { "s" };
        parts.push(format!("{verb} {count} {noun}{plural}"));
    }
    let mut summary = match parts.is_empty() {
        true => "nothing moved".to_owned(),
        false => parts.join(", "),
    };
    if report.estimated_saving > 0.0 {
        summary += &format!("; saves about {:.1} {unit}", report.estimated_saving);
    }
    if report.stop != Stop::Finished {
        summary += &format!("; {}", report.stop);
    }
    summary
}

/// In the order of the input's lines.
pub fn notes(remarks: Vec<Remark>, func: &Function, locator: &Locator, unit: &str) -> Vec<Note> {
    let note = |remark: Remark| {
        let block = remark.block;
        let (moved, detail, hint) = match &remark.outcome {
            Outcome::Moved { saving, .. } => {
                let places: Vec<_> = remark
                    .sets
                    .insertions
                    .iter()
                    .map(|p| p.to_string())
                    .collect();
                let way = match places.is_empty() {
                    true => format!("out of {block}, where its value is already at hand"),
                    false => format!("from {block} to {}", some_of(&places)),
                };
                (true, format!("{way}, saving {saving:.1} {unit}"), None)
            }
            Outcome::Stayed(obstacle) => {
                let reason = reason(obstacle, locator);
                (
                    false,
                    format!("in {block}: {reason}"),
                    obstacle.cause.hint(),
                )
            }
            other => (false, format!("in {block}: {other:?}"), None),
        };
        Note {
            line: locator.instruction(&remark.instruction, Some(block), remark.srcloc),
            moved,
            instruction: without_comment(&remark.instruction).to_owned(),
            detail: region(&remark.instruction, func).unwrap_or_default() + &detail,
            routine: matches!(&remark.outcome, Outcome::Stayed(obstacle) if obstacle.cause == Cause::NotWorthARegister),
            hint,
            sets: remark.sets,
        }
    };
    let mut notes: Vec<_> = remarks.into_iter().map(note).collect();
    notes.sort_by_key(|note| note.line);
    notes
}

/// What the front end calls the memory that `instruction` loads, in brackets.
fn region(instruction: &str, func: &Function) -> Option<String> {
    let mut words = instruction.split(' ');
    let number = words.find_map(|word| word.strip_prefix("region")?.parse().ok())?;
    let description = &func.dfg.alias_regions[AliasRegion::from_u32(number)].description;
    (!description.is_empty()).then(|| format!("({}) ", description.escape_debug()))
}

fn some_of(places: &[String]) -> String {
    const MOST: usize = 4;
    match places {
        _ if places.len() > MOST => {
            format!(
                "{} and {} more",
                places[..MOST].join(", "),
                places.len() - MOST
            )
        }
        [first @ .., last] if !first.is_empty() => format!("{} and {last}", first.join(", ")),
        _ => places.concat(),
    }
}

fn reason(obstacle: &Obstacle, locator: &Locator) -> String {
    let cause = obstacle.cause;
    let Some(culprit) = &obstacle.instruction else {
        return cause.to_string();
    };
    let line = locator.instruction(culprit, None, obstacle.srcloc);
    let culprit = without_comment(culprit);
    match (cause, line) {
        (Cause::StoreWithoutRegion, Some(line)) => {
            format!("the store at line {line} has no alias region")
        }
        (Cause::AliasingStore, Some(line)) => {
            format!("the store at line {line} writes the same alias region")
        }
        (_, Some(line)) => format!("{cause} (`{culprit}` at line {line})"),
        (_, None) => format!("{cause} (`{culprit}`)"),
    }
}

pub fn without_comment(instruction: &str) -> &str {
    instruction.split(';').next().unwrap_or_default().trim()
}

/// Every remark starts with `file:line:`, which editors follow.
pub fn plain(explanations: &[Explanation], all: bool) -> Result<String, fmt::Error> {
    let mut text = String::new();
    for explanation in explanations {
        let Explanation {
            subject,
            name,
            summary,
            ..
        } = explanation;
        writeln!(text, "{}: {name}: {summary}", subject.place())?;
        let mut routine = 0;
        for note in &explanation.notes {
            routine += usize::from(note.routine);
            if note.routine && routine > ROUTINE_NOTES && !all {
                continue;
            }
            let Note {
                instruction,
                detail,
                ..
            } = note;
            let (file, line) = (subject.file(), note.line.unwrap_or(subject.line()));
            writeln!(
                text,
                "  {file}:{line}: {} `{instruction}` {detail}",
                note.verb()
            )?;
            if let Some(hint) = note.hint {
                writeln!(text, "    to unlock it: {hint}")?;
            }
        }
        if routine > ROUTINE_NOTES && !all {
            let more = routine - ROUTINE_NOTES;
            writeln!(
                text,
                "  and {more} more not worth holding; --all lists them"
            )?;
        }
    }
    Ok(text)
}
