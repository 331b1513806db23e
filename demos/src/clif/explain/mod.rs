//! `lospre explain`: what moved, what did not, and why.

mod diagram;
mod escape;
mod graphs;
mod hints;
mod loops;
mod note;
mod origins;
mod page;
mod prose;
mod remarks;
mod remedy;
mod study;
mod unsaid;

use super::flags::Flags;
use super::guard::guarded;
use super::read::{self, Subject};
use super::selection::Selection;
use super::worker::Worker;
use super::workers;
use crate::input::Source;
use crate::lang::FrontEnd;
use crate::output;
use crate::profiles::Profiles;
use anyhow::{Context, Error, Result, anyhow};
use cranelift_codegen::CompiledCode;
use cranelift_codegen::ir::Function;
use cranelift_codegen::isa::TargetIsa;
use lospre::Options;
use note::{Explanation, Version};
use std::path::{Path, PathBuf};
use study::Study;

/// A page with more functions than this is too slow to open.
const FUNCTIONS_ON_A_PAGE: usize = 24;

#[derive(clap::Args)]
pub struct Arguments {
    /// A CLIF file, a log or a demo program, or `-` for standard input.
    #[arg(default_value = "-")]
    file: PathBuf,

    /// Also write a self-contained page: graphs, the tree-decomposition, CLIF and machine code.
    #[arg(long, short = 'o', visible_alias = "output", value_name = "FILE")]
    html: Option<PathBuf>,

    #[command(flatten)]
    selection: Selection,

    /// Fold nothing, and try remedies for every obstacle even in a large function.
    #[arg(long)]
    all: bool,

    /// Use the counts that `run --save-profile` or `Profile::to_bytes` saved.
    #[arg(long, visible_alias = "profile", value_name = "FILE")]
    load_profile: Option<PathBuf>,

    /// How much the front end of a demo program tells Cranelift.
    #[arg(long, value_enum, value_name = "MODE", default_value_t)]
    front_end: FrontEnd,

    #[command(flatten)]
    flags: Flags,
}

/// One function's explanation, and why the profile does not fit it, if so.
struct Finding<'a> {
    explanation: Explanation<'a>,
    misfit: Option<Error>,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let flags = &arguments.flags;
    if let Some(path) = &arguments.html {
        output::check(path, arguments.load_profile.iter().chain([&arguments.file]))?;
    }
    let source = read::source(&arguments.file)?;
    let profiles = (arguments.load_profile.as_deref().map(Profiles::load)).transpose()?;
    let mut errors = Vec::new();
    let mut subjects = output::successes(
        Subject::all(&source, &flags.setup(arguments.front_end)),
        &mut errors,
    );
    let missing = arguments.selection.narrow(&mut subjects, &errors);
    errors.extend((missing.iter()).map(|error| anyhow!("{}: {error}", source.name)));
    let findings = workers::map(
        &Vec::from_iter(&subjects),
        flags.threads(),
        |worker, subject| explain(worker, subject, arguments, profiles.as_ref()),
    )?;
    let findings = output::successes(findings, &mut errors);
    if findings.is_empty() {
        return output::conclude(errors, Ok(()));
    }
    let (mut explanations, misfits): (Vec<_>, Vec<_>) = findings
        .into_iter()
        .map(|found| (found.explanation, found.misfit))
        .unzip();
    if let Some((path, profiles)) = arguments.load_profile.as_deref().zip(profiles) {
        let names = explanations
            .iter()
            .map(|explanation| explanation.name.as_str());
        profiles.report_misfits(path, names.zip(misfits.iter().map(Option::as_ref)))?;
    }
    explanations.sort_by(|a, b| {
        let by_size = b.saving.abs().total_cmp(&a.saving.abs());
        (a.prospect.cmp(&b.prospect))
            .then(by_size)
            .then(b.notes.len().cmp(&a.notes.len()))
    });
    output::conclude(errors, write(arguments, &source, &explanations))
}

fn write(arguments: &Arguments, source: &Source, explanations: &[Explanation]) -> Result<()> {
    let stdout = Path::new("-");
    if let Some(path) = &arguments.html {
        output::write(path, &html(source, explanations, &arguments.flags)?)?;
        if path == stdout {
            return Ok(());
        }
    }
    output::write(
        stdout,
        &prose::plain(&source.name, explanations, arguments.all)?,
    )
}

fn explain<'a>(
    worker: &mut Worker,
    subject: &'a Subject,
    arguments: &Arguments,
    profiles: Option<&Profiles>,
) -> Result<Finding<'a>> {
    let loaded = subject.load()?;
    let (profile, misfit) = match profiles
        .map(|profiles| profiles.of(&loaded.name, &loaded.func))
        .transpose()
    {
        Ok(profile) => (profile, None),
        Err(misfit) => (None, Some(misfit)),
    };
    let study = Study {
        worker,
        loaded: &loaded,
        flags: &arguments.flags,
        profile,
        is_thorough: arguments.all,
    };
    let explanation = guarded(|| study.explain(subject)).with_context(|| subject.place())?;
    Ok(Finding {
        explanation,
        misfit,
    })
}

/// Only the functions that the page shows are kept whole and lowered, so they are optimised again.
fn html(source: &Source, explanations: &[Explanation], flags: &Flags) -> Result<String> {
    let total = explanations.len();
    let explanations = &explanations[..total.min(FUNCTIONS_ON_A_PAGE)];
    let source_lines: Vec<&str> = source.text.lines().collect();
    let sections = workers::map(explanations, flags.threads(), |worker, explanation| {
        let subject = explanation.subject;
        let before = version(worker, subject, &Options::off())?;
        let after = version(worker, subject, &explanation.options)?;
        guarded(|| page::section(explanation, [&before, &after], &source_lines))
            .with_context(|| subject.place())
    })?;
    let sections = sections.into_iter().collect::<Result<Vec<_>>>()?;
    Ok(page::whole(&source.name, &sections, total))
}

fn version(worker: &mut Worker, subject: &Subject, options: &Options) -> Result<Version> {
    let loaded = subject.load()?;
    let isa = &loaded.isa;
    let optimized = worker.optimize(loaded.func, isa, options);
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
