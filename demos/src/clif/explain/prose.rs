//! Lays out the explanations as text.

use super::note::{Explanation, Kind, Note};
use crate::clif::wording::{counted, lines, listed};
use std::collections::HashMap;
use std::fmt::{self, Write};

/// How many functions of which there is nothing to say are named.
const IDLE_NAMES: usize = 8;

/// With `all`, nothing is folded.
pub fn plain(file: &str, explanations: &[Explanation], all: bool) -> Result<String, fmt::Error> {
    let mut text = format!("{file}\n");
    let (eventful, idle): (Vec<_>, Vec<_>) = explanations.iter().partition(|one| one.is_eventful);
    for explanation in eventful {
        let Explanation {
            subject,
            name,
            summary,
            unit,
            ..
        } = explanation;
        writeln!(text, "\n{name}, line {}: {summary}", subject.line())?;
        for group in groups(&explanation.notes, all) {
            write_group(&mut text, &group, unit)?;
        }
    }
    if !idle.is_empty() {
        let mut bearers = HashMap::<_, usize>::new();
        explanations
            .iter()
            .for_each(|one| *bearers.entry(&one.name).or_default() += 1);
        let names = Vec::from_iter(idle.iter().map(|one| match bearers[&one.name] {
            1 => one.name.clone(),
            _ => format!("{} (line {})", one.name, one.subject.line()),
        }));
        let most = if all { usize::MAX } else { IDLE_NAMES };
        writeln!(text, "\nNothing to move in {}.", listed(&names, most))?;
    }
    Ok(text)
}

/// What has one reason or technique goes together, behind the first. A placed move stands alone.
fn groups(notes: &[Note], all: bool) -> Vec<Vec<&Note>> {
    let (mut groups, mut positions) = (Vec::<Vec<&Note>>::new(), HashMap::new());
    for note in notes {
        let position = match all || note.kind == Kind::Moved {
            true => groups.len(),
            false => *positions
                .entry((note.kind, &note.detail, &note.hint))
                .or_insert(groups.len()),
        };
        groups.resize_with(groups.len().max(position + 1), Vec::new);
        groups[position].push(note);
    }
    groups
}

fn write_group(text: &mut String, group: &[&Note], unit: &str) -> fmt::Result {
    let [first, others @ ..] = group else {
        return Ok(());
    };
    let place = first
        .line
        .map(|line| format!("line {line}: "))
        .unwrap_or_default();
    writeln!(
        text,
        "  {place}{} {}",
        first.kind.verb(),
        first.sentence(unit)
    )?;
    if let Some(hint) = &first.hint {
        writeln!(text, "    to unlock it: {hint}")?;
    }
    if !others.is_empty() {
        let noun = if first.kind == Kind::Skipped {
            "more loop"
        } else {
            "more instruction"
        };
        write!(text, "    likewise {}", counted(others.len(), noun))?;
        if others.iter().any(|note| note.line.is_some()) {
            write!(
                text,
                ", at {}",
                lines(others.iter().filter_map(|note| note.line))
            )?;
        }
        let saving = others.iter().map(|note| note.saving).sum();
        writeln!(text, "{}", first.kind.worth(saving, unit))?;
    }
    Ok(())
}
