//! Chooses the ISA from `--target` and a file's `set` and `target` lines.

use anyhow::{Result, anyhow, bail};
use cranelift_codegen::isa::{self, CallConv, OwnedTargetIsa};
use cranelift_codegen::settings::{self, Configurable};
use cranelift_reader::{Location, ParseError};
use std::mem::discriminant;
use std::sync::Arc;
use target_lexicon::Triple;

/// An architecture and its features.
#[derive(Clone)]
pub struct Target(Arc<isa::Builder>);

impl Target {
    /// Reads `host` or a triple, and then ISA flags.
    pub fn parse(text: &str) -> Result<Self> {
        let mut words = text.split_whitespace();
        let mut builder = match words.next() {
            None => bail!("expected a target triple"),
            Some("host" | "native") => cranelift_native::builder()
                .map_err(|reason| anyhow!("Cranelift does not support this machine: {reason}"))?,
            Some(name) => {
                let triple = name.parse().ok();
                let known = triple.and_then(|triple| isa::lookup(triple).ok());
                known.ok_or_else(|| {
                    let all = isa::ALL_ARCHITECTURES.join(", ");
                    anyhow!("unsupported target `{name}`; the architectures are {all}")
                })?
            }
        };
        configure(&mut builder, words)?;
        Ok(Self(Arc::new(builder)))
    }

    fn is_host_architecture(&self) -> bool {
        discriminant(&self.0.triple().architecture) == discriminant(&Triple::host().architecture)
    }
}

/// What a header means for the functions below it.
#[derive(Clone)]
pub struct Machine {
    pub isa: OwnedTargetIsa,
    /// For signatures that name none.
    pub call_conv: CallConv,
}

/// The lines above a group of functions.
pub struct Header {
    shared: settings::Builder,
    targets: Vec<Target>,
    /// Why a `target` line was passed over. Test files list targets that are not built in.
    unsupported: Option<anyhow::Error>,
    call_conv: CallConv,
}

impl Header {
    pub fn new() -> Result<Self> {
        let mut shared = settings::builder();
        shared.set("opt_level", "speed")?;
        Ok(Self {
            shared,
            targets: Vec::new(),
            unsupported: None,
            call_conv: CallConv::Fast,
        })
    }

    /// Takes in one line, without its comment.
    pub fn read(&mut self, keyword: &str, rest: &str) -> Result<()> {
        let mut words = rest.split_whitespace();
        match keyword {
            "set" => configure(&mut self.shared, words)?,
            "target" => match Target::parse(words.next().unwrap_or_default()) {
                Ok(_) => self.targets.push(Target::parse(rest)?),
                Err(reason) => self.unsupported = Some(reason),
            },
            // As in Cranelift's own test runner.
            "test" if words.next() == Some("run") => {
                self.call_conv = CallConv::triple_default(&Triple::host());
            }
            "test" | "feature" => {}
            _ => bail!("expected `function`, or a `set`, `target` or `test` line"),
        }
        Ok(())
    }

    /// Of several targets, takes the first of the host's architecture, or else the first.
    pub fn finish(mut self, chosen: Option<&Target>) -> Result<Machine> {
        let native = self.targets.iter().find(|t| t.is_host_architecture());
        let target = match (chosen.or(native).or(self.targets.first()), self.unsupported) {
            (Some(target), _) => target.clone(),
            (None, Some(reason)) => bail!("{reason}; choose one with --target"),
            (None, None) => Target::parse("host")?,
        };
        // The commands verify for themselves, outside the times that they report.
        self.shared.set("enable_verifier", "false")?;
        Ok(Machine {
            isa: target.0.finish(settings::Flags::new(self.shared))?,
            call_conv: self.call_conv,
        })
    }
}

fn configure<'a>(
    builder: &mut dyn Configurable,
    words: impl Iterator<Item = &'a str>,
) -> Result<()> {
    cranelift_reader::parse_options(words, builder, Location::default())
        .map_err(|error| anyhow!(ParseError::from(error).message))
}
