//! The HTML page. Whatever comes from the input goes through [`Escaped`].

use super::escape::Escaped;
use super::graphs::View;
use super::note::{Explanation, Note, Version};
use anyhow::Result;
use cranelift_codegen::ir::Block;
use cranelift_codegen::write::write_block_header;
use lospre::Place;
use std::fmt::{self, Write};

const MOST_NOTES: usize = 200;
const MOST_LISTED_LINES: usize = 3000;

pub fn whole(file: &str, sections: &[String], total: usize) -> String {
    let mut scope = String::new();
    if sections.len() < total {
        scope = format!(
            "<p>The {} functions of {total} with the greatest saving. \
             Choose others with <code>--function</code>.</p>",
            sections.len()
        );
    }
    format!(
        include_str!("page.html"),
        file = Escaped(file),
        style = include_str!("page.css"),
        script = include_str!("page.js"),
        scope = scope,
        sections = sections.concat(),
    )
}

pub fn section(
    explanation: &Explanation,
    versions: [&Version; 2],
    source: &[&str],
) -> Result<String> {
    let Explanation { notes, subject, .. } = explanation;
    let [before, after] = versions;
    let views = [(before, after), (after, before)].map(|(a, b)| View::new(&a.func, &b.func, notes));
    let (name, summary) = (Escaped(&explanation.name), Escaped(&explanation.summary));
    let mut html = format!(
        "<details class=\"function\"><summary><b>{name}</b> <span>line {}: {summary}</span>\
         </summary>\n<div class=\"notes\">\n",
        subject.line()
    );
    // For CLIF, the line would only repeat the instruction.
    let quoted = if subject.is_demo() { source } else { &[] };
    for note in notes.iter().take(MOST_NOTES) {
        remark(&mut html, note, explanation.unit, quoted)?;
    }
    if notes.len() > MOST_NOTES {
        let more = notes.len() - MOST_NOTES;
        writeln!(html, "<p>{more} more are in the command's output.</p>")?;
    }
    writeln!(
        html,
        "</div>\n{}<div class=\"graphs\">",
        include_str!("legend.html")
    )?;
    let figures = [
        ("Before", views[0].control_flow("removed")?),
        ("After", views[1].control_flow("inserted")?),
        ("Tree-decomposition", views[0].decomposition()?),
    ];
    for (title, (caption, svg)) in figures {
        figure(&mut html, title, &caption, &svg)?;
    }
    writeln!(html, "</div>\n<div class=\"listings\">")?;
    let machine_code = |version: &Version| {
        let lines = version.machine_code.lines();
        lines.map(|line| Escaped(line).to_string()).collect()
    };
    let listings = [
        ("CLIF", "before", clif(&views[0], "del")?),
        ("CLIF", "after", clif(&views[1], "ins")?),
        ("Machine code", "before", machine_code(before)),
        ("Machine code", "after", machine_code(after)),
    ];
    for (title, caption, lines) in listings {
        figure(&mut html, title, caption, &listing(lines))?;
    }
    Ok(html + "</div>\n</details>\n")
}

fn figure(html: &mut String, title: &str, caption: &str, content: &str) -> fmt::Result {
    writeln!(
        html,
        "<figure><figcaption>{title} <span>{caption}</span></figcaption>"
    )?;
    writeln!(html, "<div>{content}</div></figure>")
}

/// A button whose data tells the page's script what to mark in the graphs.
fn remark(html: &mut String, note: &Note, unit: &str, source: &[&str]) -> fmt::Result {
    let keys = |blocks: &[Block]| blocks.iter().map(|block| format!("{block} ")).collect();
    let place = |place: &Place| match place {
        Place::Edge(from, to) => format!("{from}-{to} "),
        other => format!("{other} "),
    };
    let sets: [(&str, String); 4] = [
        ("use", keys(&note.sets.uses)),
        ("invalidation", keys(&note.sets.invalidations)),
        ("life", keys(&note.sets.life)),
        (
            "insertion",
            note.sets.insertions.iter().map(place).collect(),
        ),
    ];
    let verb = note.kind.verb();
    let class = if note.kind.is_change() {
        "moved"
    } else {
        "kept"
    };
    write!(html, "<button class=\"{class}\"")?;
    for (set, members) in sets {
        write!(html, " data-{set}=\"{}\"", members.trim_end())?;
    }
    let line = note
        .line
        .map(|line| format!("line {line}"))
        .unwrap_or_default();
    write!(html, "><b>{verb}</b><i>{line}</i><span>")?;
    html.push_str(&with_code(&note.sentence(unit)));
    if let Some(text) = note.line.and_then(|line| source.get(line.checked_sub(1)?)) {
        let text: String = text.trim().chars().take(160).collect();
        write!(html, "<samp>{}</samp>", Escaped(&text))?;
    }
    if let Some(hint) = &note.hint {
        write!(html, "<small>To unlock it: {}</small>", with_code(hint))?;
    }
    writeln!(html, "</span></button>")
}

/// Sets what stands between backticks as code.
fn with_code(text: &str) -> String {
    let part = |(index, part)| match index % 2 {
        0 => Escaped(part).to_string(),
        _ => format!("<code>{}</code>", Escaped(part)),
    };
    text.split('`').enumerate().map(part).collect()
}

/// The lines of a function's body, with those that differ inside `tag`.
fn clif(view: &View, tag: &str) -> Result<Vec<String>, fmt::Error> {
    let func = view.func;
    let mut lines = Vec::new();
    for block in &func.layout {
        let mut header = String::new();
        write_block_header(&mut header, func, block, 4)?;
        lines.push(format!("<b>{}</b>", Escaped(header.trim_end())));
        for inst in func.layout.block_insts(block) {
            let text = func.dfg.display_inst(inst).to_string();
            lines.push(match view.differs(inst) {
                true => format!("  <{tag}>{}</{tag}>", Escaped(&text)),
                false => format!("  {}", Escaped(&text)),
            });
        }
    }
    Ok(lines)
}

fn listing(mut lines: Vec<String>) -> String {
    if lines.len() > MOST_LISTED_LINES {
        let more = lines.drain(MOST_LISTED_LINES..).count();
        lines.push(format!("… {more} more lines"));
    }
    format!("<pre>{}</pre>", lines.join("\n"))
}
