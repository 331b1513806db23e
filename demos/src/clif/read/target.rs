//! Chooses the ISA from the command line, a file's header, and what a function needs.

use super::{needs, versions};
use crate::clif::guard::guarded;
use anyhow::{Result, anyhow, bail};
use cranelift_codegen::ir::Function;
use cranelift_codegen::isa::{self, CallConv, OwnedTargetIsa};
use cranelift_codegen::settings::{self, Configurable};
use cranelift_reader::{Location, ParseError};
use std::collections::BTreeSet;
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

/// One of Cranelift's shared settings, as on a `set` line.
#[derive(Clone)]
pub struct Setting(String);

impl Setting {
    pub fn parse(text: &str) -> Result<Self> {
        configure(&mut settings::builder(), [text].into_iter()).map_err(|error| match text {
            _ if text.starts_with("has_") => anyhow!("a processor's feature goes in --target"),
            _ => error,
        })?;
        Ok(Self(text.to_owned()))
    }
}

/// What the command line sets, whatever the file says.
pub struct Choices<'a> {
    pub target: Option<&'a Target>,
    pub settings: &'a [Setting],
}

/// What a header means for the functions below it.
pub struct Machine {
    pub isa: OwnedTargetIsa,
    /// For signatures that name none.
    pub call_conv: CallConv,
    target: Target,
    /// Whether the target is the host's only for want of another.
    is_default_target: bool,
    shared: settings::Builder,
    stated: BTreeSet<String>,
}

impl Machine {
    /// The ISA with what `func` needs and no one has stated, and those settings as `name=value`.
    pub fn for_function(&self, func: &Function) -> Result<(OwnedTargetIsa, Vec<String>)> {
        let is_from_a_mac = self.is_default_target
            && func.signature.call_conv == CallConv::AppleAarch64
            && self.isa.name() != "aarch64";
        let target = match is_from_a_mac {
            true => Target::parse("aarch64-apple-darwin")?,
            false => self.target.clone(),
        };
        let mut needs = needs::settings(func, target.0.triple());
        needs.retain(|&name, _| !self.stated.contains(name));
        if needs.is_empty() && !is_from_a_mac {
            return Ok((self.isa.clone(), Vec::new()));
        }
        let mut shared = self.shared.clone();
        let mut inferred = Vec::new();
        for (name, value) in needs {
            shared.set(name, value)?;
            inferred.push(format!("{name}={value}"));
        }
        Ok((target.0.finish(settings::Flags::new(shared))?, inferred))
    }
}

/// The lines above a group of functions.
pub struct Header {
    shared: settings::Builder,
    /// The names of the settings that were given.
    stated: BTreeSet<String>,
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
            stated: BTreeSet::new(),
            targets: Vec::new(),
            unsupported: None,
            call_conv: CallConv::Fast,
        })
    }

    /// Whether a line of a log is a directive, unlike `set up 4 threads`.
    pub fn is_plausible(keyword: &str, rest: &str) -> bool {
        let first = rest.split_whitespace().next().unwrap_or_default();
        match keyword {
            "set" => settings::builder()
                .iter()
                .any(|known| known.name == name(first)),
            "target" => first.parse::<Triple>().is_ok(),
            _ => false,
        }
    }

    /// Takes in one line, without its comment.
    pub fn read(&mut self, keyword: &str, rest: &str) -> Result<()> {
        let mut words = rest.split_whitespace();
        match keyword {
            "set" => words.try_for_each(|word| self.set(word))?,
            "target" => match guarded(|| Target::parse(words.next().unwrap_or_default())) {
                Ok(_) => self.targets.push(Target::parse(rest)?),
                Err(reason) => self.unsupported = Some(reason),
            },
            // As in Cranelift's own test runner.
            "test" if words.next() == Some("run") => {
                self.call_conv = CallConv::triple_default(&Triple::host());
            }
            _ => {}
        }
        Ok(())
    }

    fn set(&mut self, word: &str) -> Result<()> {
        self.stated.insert(name(word).to_owned());
        configure(&mut self.shared, [word].into_iter())
    }

    /// Of several targets, takes the first of the host's architecture, or else the first.
    pub fn finish(mut self, choices: &Choices) -> Result<Machine> {
        for Setting(word) in choices.settings {
            self.set(word)?;
        }
        let native = self.targets.iter().find(|t| t.is_host_architecture());
        let stated = choices.target.or(native).or(self.targets.first());
        let target = match (stated, self.unsupported) {
            (Some(target), _) => target.clone(),
            (None, Some(reason)) => bail!("{reason}; choose one with --target"),
            (None, None) => Target::parse("host")?,
        };
        // The commands verify for themselves, outside the times that they report.
        self.shared.set("enable_verifier", "false")?;
        let flags = settings::Flags::new(self.shared.clone());
        Ok(Machine {
            isa: guarded(|| Ok(target.0.finish(flags)?))?,
            call_conv: self.call_conv,
            is_default_target: stated.is_none(),
            target,
            shared: self.shared,
            stated: self.stated,
        })
    }
}

fn name(setting: &str) -> &str {
    setting.split_once('=').map_or(setting, |(name, _)| name)
}

fn configure<'a>(
    builder: &mut dyn Configurable,
    words: impl Iterator<Item = &'a str>,
) -> Result<()> {
    let words = words.filter(|word| !versions::is_other_setting(name(word)));
    guarded(|| {
        cranelift_reader::parse_options(words, builder, Location::default()).map_err(|error| {
            match ParseError::from(error).message {
                message if message.starts_with("unknown") => {
                    anyhow!("{message} ({})", versions::READ)
                }
                message => anyhow!(message),
            }
        })
    })
}
