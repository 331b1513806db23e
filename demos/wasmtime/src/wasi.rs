//! Links a WASI command, module or component, and runs it.

use crate::engine::Artifact;
use std::time::{Duration, Instant};
use wasmtime::component::{self, Component};
use wasmtime::{Caller, Engine, InstancePre, Linker, Module, Precompiled, Result, Store};
use wasmtime_wasi::p1::{self, WasiP1Ctx};
use wasmtime_wasi::p2::bindings::sync::CommandPre;
use wasmtime_wasi::{I32Exit, WasiCtxBuilder, WasiCtxView, WasiView, p2};

/// A program that is ready to be instantiated.
pub enum Command {
    Module(InstancePre<Host>),
    Component(CommandPre<Host>),
}

/// How a run ended.
pub struct Exit {
    pub status: i32,
    /// From `bench.start` to `bench.end`, or else of the whole entry function.
    pub time: Duration,
}

/// The state behind a program's imports.
pub struct Host {
    wasi: WasiP1Ctx,
    stopwatch: Stopwatch,
}

impl WasiView for Host {
    fn ctx(&mut self) -> WasiCtxView<'_> {
        self.wasi.ctx()
    }
}

impl Command {
    pub fn link(engine: &Engine, artifact: &Artifact) -> Result<Self> {
        if Engine::detect_precompiled(artifact.bytes()) == Some(Precompiled::Component) {
            // SAFETY: an `Artifact` holds what Wasmtime compiled.
            Self::link_component(&unsafe { Component::deserialize(engine, artifact.bytes()) }?)
        } else {
            // SAFETY: as above.
            Self::link_module(&unsafe { Module::deserialize(engine, artifact.bytes()) }?)
        }
    }

    fn link_module(module: &Module) -> Result<Self> {
        let mut linker = Linker::new(module.engine());
        p1::add_to_linker_sync(&mut linker, |host: &mut Host| &mut host.wasi)?;
        for (name, action) in Stopwatch::IMPORTS {
            linker.func_wrap("bench", name, move |mut caller: Caller<'_, Host>| {
                action(&mut caller.data_mut().stopwatch);
            })?;
        }
        Ok(Self::Module(linker.instantiate_pre(module)?))
    }

    fn link_component(component: &Component) -> Result<Self> {
        let mut linker = component::Linker::<Host>::new(component.engine());
        p2::add_to_linker_sync(&mut linker)?;
        let mut bench = linker.instance("bench")?;
        for (name, action) in Stopwatch::IMPORTS {
            bench.func_wrap(name, move |mut store, (): ()| {
                action(&mut store.data_mut().stopwatch);
                Ok(())
            })?;
        }
        let linked = linker.instantiate_pre(component)?;
        Ok(Self::Component(CommandPre::new(linked)?))
    }

    /// Runs a fresh instance. A trap is an error.
    pub fn run(&self, wasi: &mut WasiCtxBuilder) -> Result<Exit> {
        let engine = match self {
            Self::Module(linked) => linked.module().engine(),
            Self::Component(linked) => linked.engine(),
        };
        let host = Host {
            wasi: wasi.allow_blocking_current_thread(true).build_p1(),
            stopwatch: Stopwatch::default(),
        };
        let mut store = Store::new(engine, host);
        let result = self.call_entry(&mut store);
        store.data_mut().stopwatch.end();
        let status = result.or_else(|error| error.downcast::<I32Exit>().map(|exit| exit.0))?;
        let time = store.data().stopwatch.elapsed;
        Ok(Exit { status, time })
    }

    fn call_entry(&self, store: &mut Store<Host>) -> Result<i32> {
        match self {
            Self::Module(linked) => {
                let instance = linked.instantiate(&mut *store)?;
                let entry = instance.get_typed_func::<(), ()>(&mut *store, "_start")?;
                store.data_mut().stopwatch.start();
                entry.call(store, ()).map(|()| 0)
            }
            Self::Component(linked) => {
                let command = linked.instantiate(&mut *store)?;
                store.data_mut().stopwatch.start();
                let result = command.wasi_cli_run().call_run(store)?;
                Ok(result.is_err().into())
            }
        }
    }
}

/// Times from the last start to the first end after it.
#[derive(Default)]
struct Stopwatch {
    started: Option<Instant>,
    elapsed: Duration,
}

type Action = fn(&mut Stopwatch);

impl Stopwatch {
    const IMPORTS: [(&str, Action); 2] = [("start", Self::start), ("end", Self::end)];

    fn start(&mut self) {
        lospre_measurement_starts();
        self.started = Some(Instant::now());
    }

    fn end(&mut self) {
        if let Some(started) = self.started.take() {
            self.elapsed = started.elapsed();
            lospre_measurement_ends();
        }
    }
}

/// The functions at whose entry callgrind starts and ends its count.
pub const MARKERS: [&str; 2] = ["lospre_measurement_starts", "lospre_measurement_ends"];

// The bodies differ so that the linker cannot merge the two.
#[unsafe(no_mangle)]
#[inline(never)]
fn lospre_measurement_starts() {
    std::hint::black_box(0);
}

#[unsafe(no_mangle)]
#[inline(never)]
fn lospre_measurement_ends() {
    std::hint::black_box(1);
}
