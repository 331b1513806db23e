//! Puts the stage into Wasmtime's compiler, through the hook that `prepare` adds.

use crate::corpus;
use cranelift_codegen::isa::{Builder, TargetIsa};
use cranelift_codegen::{CompiledCode, Context, ir};
use lospre::{Options, Report, Stage, Stop};
use std::cell::RefCell;
use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;
use wasmtime::{Result, ensure};

/// What happens to each function that Wasmtime compiles.
#[derive(Clone)]
pub enum Mode {
    /// Nothing: the hook declines, and Wasmtime runs its own code.
    Stock,
    /// As `Stock`, but the function's CLIF is added to [`Tally::clif`].
    Record,
    /// The stage compiles it.
    Stage(Options),
    /// The stage compiles it with the checker on, and a fault leaves a reproducer.
    Checked(Options),
}

/// What the hook saw.
#[derive(Default)]
pub struct Tally {
    /// Functions that went through the stage, trampolines included.
    pub compiled: u64,
    /// Those that the stage changed.
    pub changed: u64,
    /// The time that the stage added to Cranelift's own, over all threads.
    pub stage_time: Duration,
    /// Objections, errors and panics.
    faults: Vec<String>,
    /// A CLIF file, under [`Mode::Record`].
    pub clif: String,
}

impl Tally {
    pub fn ensure_no_fault(&self) -> Result<()> {
        ensure!(self.faults.is_empty(), "{}", self.faults.join("\n"));
        Ok(())
    }
}

struct Session {
    mode: Mode,
    tally: Mutex<Tally>,
}

thread_local! {
    static SESSION: RefCell<Option<Arc<Session>>> = const { RefCell::new(None) };
    static ISA_TO_STAGE: RefCell<HashMap<u64, Stage>> = RefCell::default();
}

impl Mode {
    /// Runs `work`, with this mode applied to all that it compiles on the current thread.
    pub fn apply<T>(&self, work: impl FnOnce() -> T) -> (T, Tally) {
        let session = Session::new(self);
        let outer = SESSION.replace(Some(session.clone()));
        let result = work();
        SESSION.set(outer);
        (result, std::mem::take(&mut session.tally()))
    }

    /// Like [`apply`](Self::apply), for an engine that compiles in parallel.
    pub fn apply_in_pool<T: Send>(&self, work: impl FnOnce() -> T + Send) -> Result<(T, Tally)> {
        let session = Session::new(self);
        let shared = session.clone();
        let result = rayon::ThreadPoolBuilder::new()
            .start_handler(move |_| SESSION.set(Some(shared.clone())))
            .build()?
            .install(work);
        Ok((result, std::mem::take(&mut session.tally())))
    }
}

fn hook(ctx: &mut Context, isa: &dyn TargetIsa) -> Option<Result<CompiledCode, String>> {
    let session = SESSION.with_borrow(Clone::clone)?;
    match &session.mode {
        Mode::Stock => None,
        Mode::Record => {
            corpus::append(&mut session.tally().clif, &ctx.func, isa);
            None
        }
        Mode::Stage(options) => Some(session.compile(ctx, isa, options, None)),
        Mode::Checked(options) => {
            let original = ctx.func.clone();
            let options = options.clone().with_checker(true);
            Some(session.compile(ctx, isa, &options, Some(&original)))
        }
    }
}

impl Session {
    fn new(mode: &Mode) -> Arc<Self> {
        wasmtime_internal_cranelift::HOOK.get_or_init(|| hook);
        Arc::new(Self {
            mode: mode.clone(),
            tally: Mutex::default(),
        })
    }

    fn tally(&self) -> MutexGuard<'_, Tally> {
        self.tally.lock().expect("no panic while counting")
    }

    fn compile(
        &self,
        ctx: &mut Context,
        isa: &dyn TargetIsa,
        options: &Options,
        original: Option<&ir::Function>,
    ) -> Result<CompiledCode, String> {
        let result = run_stage(ctx, isa, options);
        let mut tally = self.tally();
        tally.compiled += 1;
        if let Ok((_, report)) = &result {
            tally.changed += u64::from(report.changed());
            tally.stage_time += report.times.stage();
        }
        if let Some(fault) = fault(&result) {
            let saved = match original.map(|func| corpus::save_reproducer(func, isa)) {
                Some(Ok(path)) => format!(" (saved as {})", path.display()),
                Some(Err(error)) => format!(" (not saved: {error})"),
                None => String::new(),
            };
            let name = &ctx.func.name;
            tally
                .faults
                .push(format!("function {name}{saved}: {fault}"));
        }
        result.map(|(code, _)| code)
    }
}

fn fault(result: &Result<(CompiledCode, Report), String>) -> Option<String> {
    match result {
        Ok((_, report)) => {
            matches!(report.stop, Stop::Objection(_)).then(|| report.stop.to_string())
        }
        Err(error) => Some(error.clone()),
    }
}

fn run_stage(
    ctx: &mut Context,
    isa: &dyn TargetIsa,
    options: &Options,
) -> Result<(CompiledCode, Report), String> {
    let key = fingerprint(isa);
    // The stage leaves the map while it works, so that one that panics is not used again.
    let mut stage = match ISA_TO_STAGE.with_borrow_mut(|stages| stages.remove(&key)) {
        Some(stage) => stage,
        None => new_stage(isa)?,
    };
    let result = catch_unwind(AssertUnwindSafe(|| {
        let report = stage.optimize(ctx, options)?;
        Ok((stage.lower(ctx)?, report))
    }))
    .map_err(|_| "the compiler panicked")?;
    ISA_TO_STAGE.with_borrow_mut(|stages| stages.insert(key, stage));
    result.map_err(|error: lospre::Error| error.to_string())
}

/// Wasmtime only lends its ISA, so the stage gets a copy.
fn new_stage(isa: &dyn TargetIsa) -> Result<Stage, String> {
    let copy = Builder::from_target_isa(isa)
        .finish(isa.flags().clone())
        .map_err(|error| error.to_string())?;
    Stage::new(copy).map_err(|error| error.to_string())
}

fn fingerprint(isa: &dyn TargetIsa) -> u64 {
    let mut hasher = DefaultHasher::new();
    (isa.triple(), isa.flags(), isa.isa_flags_hash_key()).hash(&mut hasher);
    hasher.finish()
}
