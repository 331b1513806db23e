//! The command line's profile file: a JSON object from each function's name to the bytes of its
//! [`Profile`], which carry their own version and the function's fingerprint.

use crate::input::{self, Source};
use crate::{lang, output};
use anyhow::{Context, Error, Result, bail};
use cranelift_codegen::ir::Function;
use lospre::{Profile, ProfileError};
use std::collections::BTreeMap;
use std::path::Path;

type Saved = BTreeMap<String, Vec<u8>>;

pub enum Profiles {
    Named(BTreeMap<String, Profile>),
    /// The bytes of `Profile::to_bytes` alone, as an embedder saves them.
    Bare(Profile),
}

pub fn save(path: &Path, profiles: impl Iterator<Item = (String, Profile)>) -> Result<()> {
    let saved: Saved = (profiles.map(|(name, profile)| (name, profile.to_bytes()))).collect();
    output::write(path, &(serde_json::to_string(&saved)? + "\n"))
}

/// How every message about a profile that is refused as a whole begins.
fn refusal(path: &Path) -> String {
    format!("cannot use the profile {}", path.display())
}

impl Profiles {
    pub fn load(path: &Path) -> Result<Self> {
        Self::read(path).with_context(|| refusal(path))
    }

    fn read(path: &Path) -> Result<Self> {
        let (name, bytes) = input::read_bytes(path)?;
        match Profile::from_bytes(&bytes) {
            Ok(profile) => return Ok(Self::Bare(profile)),
            Err(error) if error != ProfileError::NotAProfile && !bytes.is_empty() => bail!(error),
            Err(_) => {}
        }
        let saved: Saved = serde_json::from_str(&Source::decode(name, bytes)?.text)
            .context("it is cut short, or was not written by --save-profile")?;
        let profiles = saved.into_iter().map(|(name, bytes)| {
            let profile = Profile::from_bytes(&bytes)
                .with_context(|| format!("the counts for `{name}` are unusable"))?;
            Ok((name, profile))
        });
        profiles.collect::<Result<_>>().map(Self::Named)
    }

    /// Warns of each function that goes without counts, and fails if none has any.
    pub fn report_misfits<'a>(
        &self,
        path: &Path,
        functions: impl Iterator<Item = (&'a str, Option<&'a Error>)>,
    ) -> Result<()> {
        let functions = Vec::from_iter(functions);
        let mut misfits = functions.iter().filter_map(|&(_, misfit)| misfit);
        // This one is alike in most demo programs, so its counts prove nothing.
        let fits =
            |&(name, misfit): &(&str, Option<&Error>)| misfit.is_none() && name != lang::START;
        if !functions.iter().any(fits)
            && let Some(first) = misfits.next()
        {
            bail!("{}: it fits no function: {first:#}", refusal(path));
        }
        // A bare profile is of one function, and not meant for the others.
        for misfit in misfits.filter(|_| matches!(self, Self::Named(_))) {
            let message = format!("{}: {misfit:#}; it gets estimates", path.display());
            output::complain("warning", message);
        }
        Ok(())
    }

    /// The counts of one function, or why there are none that fit it.
    pub fn of(&self, name: &str, func: &Function) -> Result<Profile> {
        let profile = match self {
            Self::Bare(profile) => profile,
            Self::Named(profiles) => (profiles.get(name))
                .or_else(|| profiles.get(name.strip_prefix('%')?))
                .with_context(|| format!("there are no counts for `{name}`"))?,
        };
        (profile.completed(func)).with_context(|| format!("the counts for `{name}` are unusable"))
    }
}
