//! Writes a command's result, so that a failure never leaves half a file.

use anyhow::{Context, Result, ensure};
use std::fmt::Display;
use std::fs;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

/// Prints `kind: message` on standard error. If that is closed, the exit code is left to say it.
pub fn complain(kind: &str, message: impl Display) {
    let _ = writeln!(io::stderr(), "{kind}: {message}");
}

/// Refuses, before any work is done, an output that has no folder or is one of the inputs.
pub fn check<P: AsRef<Path>>(path: &Path, inputs: impl IntoIterator<Item = P>) -> Result<()> {
    if path == Path::new("-") {
        return Ok(());
    }
    let name = path.display();
    ensure!(!path.is_dir(), "cannot write {name}: it is a folder");
    let has_folder = std::path::absolute(path)?
        .parent()
        .is_some_and(Path::is_dir);
    ensure!(has_folder, "cannot write {name}: its folder does not exist");
    let existing = identity(path);
    ensure!(
        existing.is_none()
            || inputs
                .into_iter()
                .all(|input| identity(input.as_ref()) != existing),
        "{name} is an input too, and would be overwritten; choose another output"
    );
    Ok(())
}

/// The same for all names of one ordinary file: links, and `-` if standard input comes from it.
fn identity(path: &Path) -> Option<(u64, u64)> {
    let found = match path == Path::new("-") {
        true => fs::File::from(io::stdin().as_fd().try_clone_to_owned().ok()?).metadata(),
        false => fs::metadata(path),
    };
    let found = found.ok().filter(fs::Metadata::is_file)?;
    Some((found.dev(), found.ino()))
}

/// Sets the errors aside, for [`conclude`].
pub fn successes<T>(
    results: impl IntoIterator<Item = Result<T>>,
    errors: &mut Vec<anyhow::Error>,
) -> Vec<T> {
    let keep = |result: Result<T>| result.map_err(|error| errors.push(error)).ok();
    results.into_iter().filter_map(keep).collect()
}

/// Ends a command that went on past its errors: reports them all, and fails if there is one.
pub fn conclude(mut errors: Vec<anyhow::Error>, written: Result<()>) -> Result<()> {
    if errors.is_empty() {
        return written;
    }
    errors.extend(written.err().filter(|error| !is_closed_pipe(error)));
    let last = errors.pop();
    for error in errors {
        complain("error", format_args!("{error:#}"));
    }
    last.map_or(Ok(()), Err)
}

/// Commands print with `writeln!(..)?`, never `println!`, so that a closed pipe ends up here.
pub fn is_closed_pipe(error: &anyhow::Error) -> bool {
    error
        .downcast_ref::<io::Error>()
        .is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
}

/// Replaces the file at `path` with `text`. `-` is standard output.
pub fn write(path: &Path, text: &str) -> Result<()> {
    if path == Path::new("-") {
        let mut stdout = io::stdout().lock();
        return (stdout.write_all(text.as_bytes()))
            .and_then(|()| stdout.flush())
            .context("cannot write to standard output");
    }
    replace(path, text).with_context(|| format!("cannot write {}", path.display()))
}

fn replace(path: &Path, text: &str) -> io::Result<()> {
    let existing = fs::metadata(path).ok();
    // Renaming over a device or a pipe would destroy it.
    if existing.as_ref().is_some_and(|found| !found.is_file()) {
        return fs::write(path, text);
    }
    // Through a link, it is the file behind that is replaced.
    let path = fs::canonicalize(path).or_else(|_| std::path::absolute(path))?;
    let folder = path.parent().unwrap_or(&path);
    // `create_new` gives the permissions of an ordinary new file, not a temporary one's.
    let mut file = tempfile::Builder::new().make_in(folder, |path| fs::File::create_new(path))?;
    if let Some(existing) = existing {
        file.as_file().set_permissions(existing.permissions())?;
    }
    file.write_all(text.as_bytes())?;
    file.as_file().sync_all()?;
    file.persist(path)?;
    Ok(())
}
