//! `lospre run`: compiles and runs one program.

use crate::clif::{StageFlags, print};
use crate::jit::{self, Jit, Machine, Tier};
use crate::lang::{self, FrontEnd, Program};
use crate::profiles::{self, Profiles};
use crate::{input, output};
use anyhow::{Result, ensure};
use lospre::{Counters, Options, Profile};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;
use std::{panic, thread};

/// How many counted events make a function hot.
const HOT_EVENTS: u64 = 100_000;
const POLL_INTERVAL: Duration = Duration::from_millis(1);

#[derive(clap::Args)]
pub struct Arguments {
    /// The program, or `-` for standard input.
    file: PathBuf,

    /// Numbers for the parameters of `main`.
    #[arg(value_name = "ARGS", allow_negative_numbers = true)]
    values: Vec<String>,

    /// How much the front end tells Cranelift.
    #[arg(long, value_enum, value_name = "MODE", default_value_t)]
    front_end: FrontEnd,

    /// Use the stage on these functions alone.
    #[arg(long, value_name = "FUNCTION", value_delimiter = ',', conflicts_with_all = ["skip", "off"])]
    only: Vec<String>,

    /// Switch the stage off for these functions.
    #[arg(long, value_name = "FUNCTION", value_delimiter = ',')]
    skip: Vec<String>,

    /// Count branches, and recompile hot functions with the counts while the program runs.
    #[arg(long)]
    profile: bool,

    /// Count branches, and write the counts to this file when the program ends or traps.
    #[arg(long, value_name = "FILE")]
    save_profile: Option<PathBuf>,

    /// Compile with saved counts. A function that has changed since goes without.
    #[arg(long, value_name = "FILE", conflicts_with_all = ["profile", "save_profile"])]
    load_profile: Option<PathBuf>,

    /// Say on standard error what the stage did to each function.
    #[arg(long)]
    report: bool,

    /// Print the CLIF in place of running it.
    #[arg(long, value_enum, value_name = "WHEN", conflicts_with_all = ["profile", "save_profile"])]
    clif: Option<Moment>,

    #[command(flatten)]
    stage: StageFlags,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Moment {
    /// As the front end built it.
    Before,
    /// As it goes to lowering.
    After,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    if let Some(path) = &arguments.save_profile {
        output::check(path, [&arguments.file])?;
    }
    let source = input::read(&arguments.file)?;
    ensure!(
        !source.name.ends_with(".clif"),
        "{}: `run` takes a demo program; for CLIF, use `lospre stats`, `explain` or `opt`",
        source.name
    );
    let isa = jit::host_isa(cfg!(debug_assertions))?;
    let program = &lang::translate(&source.name, &source.text, &*isa, arguments.front_end)?;
    let mut session = Session {
        arguments,
        program,
        options: function_options(arguments, program)?,
        jit: Jit::with_stage(program, isa)?,
    };
    if let Some(moment) = arguments.clif {
        return session.print_clif(moment);
    }
    let values = program.arguments(&arguments.values)?;
    let counters = session.compile_all()?;
    let save = (arguments.save_profile.as_deref()).map(|path| saver(path, program, &counters));
    if let Some(save) = save.clone() {
        jit::before_early_exit(save);
    }
    let image = session.jit.image();
    let execute = || Machine::with(|machine| machine.run(&image, &values));
    if arguments.profile {
        session.recompile_during(execute, &counters)?;
    } else {
        execute()?;
    }
    save.map_or(Ok(()), |save| save())
}

/// Saves the counts as they stand when it is called.
fn saver(
    path: &Path,
    program: &Program,
    counters: &[&'static Counters],
) -> impl FnOnce() -> Result<()> + Clone + Send + use<> {
    let names = program.functions.iter().map(|item| item.name.clone());
    let counted: Vec<_> = names.zip(counters.iter().copied()).collect();
    let path = path.to_owned();
    move || {
        let counts = (counted.into_iter()).map(|(name, counters)| (name, counters.profile()));
        profiles::save(&path, counts)
    }
}

/// The profile of each function that is still as it was counted.
fn load_profiles(path: &Path, program: &Program) -> Result<Vec<Option<Profile>>> {
    let saved = Profiles::load(path)?;
    let functions = program.functions.iter();
    let found: Vec<_> = (functions.map(|item| saved.of(&item.name, &item.func))).collect();
    let names = program.functions.iter().map(|item| item.name.as_str());
    saved.report_misfits(
        path,
        names.zip(found.iter().map(|profile| profile.as_ref().err())),
    )?;
    Ok(found.into_iter().map(Result::ok).collect())
}

/// The stage's options for each function.
fn function_options(arguments: &Arguments, program: &Program) -> Result<Vec<Options>> {
    let Arguments { only, skip, .. } = arguments;
    let names: Vec<_> = program
        .functions
        .iter()
        .map(|item| item.name.as_str())
        .collect();
    for name in only.iter().chain(skip) {
        let (file, known) = (&program.file, names.contains(&name.as_str()));
        ensure!(
            known,
            "{file} has no function `{name}`; it has {}",
            names.join(", ")
        );
    }
    let mut options = Vec::from_iter(program.functions.iter().map(|function| {
        let name = &function.name;
        if skip.contains(name) || !(only.is_empty() || only.contains(name)) {
            return Options::off();
        }
        arguments.stage.options()
    }));
    if let Some(path) = &arguments.load_profile {
        let pairs = options.into_iter().zip(load_profiles(path, program)?);
        options = pairs
            .map(|(options, profile)| profile.into_iter().fold(options, Options::with_profile))
            .collect();
    }
    Ok(options)
}

struct Session<'s> {
    arguments: &'s Arguments,
    program: &'s Program,
    options: Vec<Options>,
    jit: Jit<'s>,
}

impl Session<'_> {
    fn compile(&mut self, index: usize, tier: Tier, note: &str) -> Result<jit::Compiled> {
        let compiled = self.jit.compile(index, tier)?;
        if self.arguments.report {
            let name = &self.program.functions[index].name;
            writeln!(io::stderr(), "{name}{note}: {}", compiled.report)?;
        }
        Ok(compiled)
    }

    /// Returns each function's counters, or none if nothing is counted.
    fn compile_all(&mut self) -> Result<Vec<&'static Counters>> {
        let counting = self.arguments.profile || self.arguments.save_profile.is_some();
        let mut counters = Vec::new();
        for (index, options) in self.options.clone().iter().enumerate() {
            let compiled = match counting {
                true => self.compile(index, Tier::Counting(options), " (counting)")?,
                false => self.compile(index, Tier::Optimized(options), "")?,
            };
            counters.extend(compiled.counters);
        }
        Ok(counters)
    }

    fn print_clif(&mut self, moment: Moment) -> Result<()> {
        let mut functions = Vec::new();
        for (index, options) in self.options.clone().iter().enumerate() {
            functions.push(match moment {
                Moment::Before => print::function(&self.program.functions[index].func)?,
                Moment::After => {
                    print::function(&self.compile(index, Tier::Optimized(options), "")?.func)?
                }
            });
        }
        output::write(Path::new("-"), &functions.join("\n"))
    }

    /// While another thread does `execute`, replaces each function that gets hot.
    fn recompile_during(
        &mut self,
        execute: impl FnOnce() -> Result<()> + Send,
        counters: &[&Counters],
    ) -> Result<()> {
        let (running, finished) = mpsc::channel::<()>();
        thread::scope(|scope| {
            let program = scope.spawn(move || {
                let _dropped_at_the_end = running;
                execute()
            });
            let mut counting: Vec<_> = counters.iter().enumerate().collect();
            while finished.recv_timeout(POLL_INTERVAL) == Err(RecvTimeoutError::Timeout) {
                let is_hot = |(_, counters): &mut (_, &&Counters)| counters.total() >= HOT_EVENTS;
                for (index, counters) in counting.extract_if(.., is_hot) {
                    let options = self.options[index].clone().with_profile(counters.profile());
                    self.compile(index, Tier::Optimized(&options), " (hot, swapped in)")?;
                }
            }
            program
                .join()
                .unwrap_or_else(|payload| panic::resume_unwind(payload))
        })
    }
}
