//! `lospre explain`: what moved, what did not, and why.

mod diagram;
mod escape;
mod graphs;
mod lines;
mod page;
mod prose;

use super::flags::Flags;
use super::guard::guarded;
use super::subject::{self, Subject};
use super::workers::{self, Worker};
use crate::{input, output};
use anyhow::{Context, Result, anyhow, ensure};
use cranelift_codegen::CompiledCode;
use cranelift_codegen::ir::Function;
use cranelift_codegen::isa::TargetIsa;
use lines::Locator;
use lospre::Options;
use prose::Note;
use std::path::{Path, PathBuf};

/// A page with more functions than this is too slow to open.
const FUNCTIONS_ON_A_PAGE: usize = 24;

#[derive(clap::Args)]
pub struct Arguments {
    /// A demo program or a CLIF file, or `-` for standard input.
    #[arg(default_value = "-")]
    file: PathBuf,

    /// Also write a self-contained page: graphs, the tree-decomposition, CLIF and machine code.
    #[arg(long, short = 'o', visible_alias = "output", value_name = "FILE")]
    html: Option<PathBuf>,

    /// Explain only the functions with these names.
    #[arg(long = "function", short, value_name = "NAME", value_delimiter = ',')]
    functions: Vec<String>,

    /// List every expression that is cheaper to compute again than to hold.
    #[arg(long)]
    all: bool,

    #[command(flatten)]
    flags: Flags,
}

/// What the stage says of one function.
struct Explanation<'a> {
    subject: &'a Subject<'a>,
    name: String,
    summary: String,
    saving: f64,
    notes: Vec<Note>,
}

/// A function as stock Cranelift lowers it, or as the stage leaves it.
struct Version {
    func: Function,
    machine_code: String,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let flags = &arguments.flags;
    let source = input::read(&arguments.file)?;
    let subjects = subject::all(&source, flags.target.as_ref())?;
    let subjects: Vec<_> = subjects.iter().collect();
    let explanations = workers::map(&subjects, flags.threads(), |worker, subject| {
        explain(worker, subject, arguments)
    })?;
    let explanations = explanations.into_iter().filter_map(Result::transpose);
    let explanations = explanations.collect::<Result<Vec<_>>>()?;
    for wanted in &arguments.functions {
        let found = explanations.iter().any(|e| is_named(&e.name, wanted));
        ensure!(found, "{}: there is no function `{wanted}`", source.name);
    }
    let text = prose::plain(&explanations, arguments.all)?;
    let stdout = Path::new("-");
    if let Some(path) = &arguments.html {
        output::write(path, &html(&source, explanations, flags)?)?;
        if path == stdout {
            return Ok(());
        }
    }
    output::write(stdout, &text)
}

fn is_named(name: &str, wanted: &str) -> bool {
    name.trim_start_matches('%') == wanted.trim_start_matches('%')
}

fn explain<'a>(
    worker: &mut Worker,
    subject: &'a Subject,
    arguments: &Arguments,
) -> Result<Option<Explanation<'a>>> {
    let mut loaded = subject.load()?;
    let wanted = &arguments.functions;
    if !wanted.is_empty() && !wanted.iter().any(|name| is_named(&loaded.name, name)) {
        return Ok(None);
    }
    let locator = Locator::new(&mut loaded.func, loaded.lines);
    let options = arguments.flags.options().with_remarks(true);
    let optimized = worker.optimize(loaded.func, subject.isa(), &options);
    let (ctx, report) = optimized.with_context(|| subject.place())?;
    let unit = arguments.flags.saving_unit();
    Ok(Some(Explanation {
        subject,
        name: loaded.name,
        summary: prose::summary(&report, unit),
        saving: report.estimated_saving,
        notes: prose::notes(report.remarks, &ctx.func, &locator, unit),
    }))
}

/// Only the functions that the page shows are kept whole and lowered, so they are optimised again.
fn html(
    source: &input::Source,
    mut explanations: Vec<Explanation>,
    flags: &Flags,
) -> Result<String> {
    let total = explanations.len();
    explanations
        .sort_by(|a, b| (b.saving.total_cmp(&a.saving)).then(b.notes.len().cmp(&a.notes.len())));
    explanations.truncate(FUNCTIONS_ON_A_PAGE);
    let source_lines: Vec<&str> = source.text.lines().collect();
    let sections = workers::map(&explanations, flags.threads(), |worker, explanation| {
        let subject = explanation.subject;
        let before = version(worker, subject, &Options::off())?;
        let after = version(worker, subject, &flags.options())?;
        guarded(|| page::section(explanation, [&before, &after], &source_lines))
            .with_context(|| subject.place())
    })?;
    let sections = sections.into_iter().collect::<Result<Vec<_>>>()?;
    Ok(page::whole(&source.name, &sections, total))
}

fn version(worker: &mut Worker, subject: &Subject, options: &Options) -> Result<Version> {
    let (func, isa) = (subject.load()?.func, subject.isa());
    let optimized = worker.optimize(func, isa, options);
    let (mut ctx, _) = optimized.with_context(|| subject.place())?;
    // The graphs are still worth seeing when the backend cannot lower the function.
    let machine_code = (worker.lower(&mut ctx, isa))
        .and_then(|code| guarded(|| disassemble(&code, &ctx.func, &**isa)))
        .unwrap_or_else(|error| format!("; {error:#}"));
    Ok(Version {
        func: ctx.func,
        machine_code,
    })
}

fn disassemble(code: &CompiledCode, func: &Function, isa: &dyn TargetIsa) -> Result<String> {
    let capstone = (isa.to_capstone()).map_err(|error| anyhow!("no disassembler: {error}"))?;
    code.disassemble(Some(&func.params), &capstone)
}
