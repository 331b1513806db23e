//! Reads text as people save it: the one place that decodes a user's file.

use anyhow::{Context, Result, anyhow, bail, ensure};
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

const MAX_MEBIBYTES: u64 = 256;

/// A file's text, with `\n` line ends, a last newline and no byte-order mark.
#[derive(Clone, Debug)]
pub struct Source {
    /// What messages call the file.
    pub name: String,
    pub text: String,
}

impl Source {
    pub fn decode(name: String, bytes: Vec<u8>) -> Result<Self> {
        let text = decode(&name, bytes)?;
        Ok(Self { name, text })
    }
}

/// Reads `path`, or standard input if it is `-`.
pub fn read(path: &Path) -> Result<Source> {
    let (name, bytes) = read_bytes(path)?;
    Source::decode(name, bytes)
}

/// As [`read`], but a file with stray bytes is taken if `is_wanted` accepts the rest. A log holds
/// whatever its program printed.
pub fn read_leniently(path: &Path, is_wanted: fn(&str) -> bool) -> Result<Source> {
    let (name, bytes) = read_bytes(path)?;
    if !bytes.contains(&0) && str::from_utf8(&bytes).is_ok() {
        return Source::decode(name, bytes);
    }
    let salvaged = String::from_utf8_lossy(&bytes).replace('\0', "\u{fffd}");
    Source::decode(name.clone(), bytes).or_else(|error| {
        let source = Source::decode(name, salvaged.into_bytes()).ok();
        source.filter(|source| is_wanted(&source.text)).ok_or(error)
    })
}

/// What messages call the file, and its contents.
pub fn read_bytes(path: &Path) -> Result<(String, Vec<u8>)> {
    let (name, bytes) = if path == Path::new("-") {
        ("<stdin>".to_owned(), read_bounded(io::stdin().lock()))
    } else if path.is_dir() {
        bail!("{} is a directory; only `stats` takes one", path.display());
    } else {
        let file = File::open(path).map_err(anyhow::Error::from);
        (path.display().to_string(), file.and_then(read_bounded))
    };
    let bytes = bytes.with_context(|| format!("cannot read {name}"))?;
    Ok((name, bytes))
}

fn read_bounded(reader: impl Read) -> Result<Vec<u8>> {
    let limit = MAX_MEBIBYTES << 20;
    let mut bytes = Vec::new();
    let length = reader.take(limit + 1).read_to_end(&mut bytes)?;
    ensure!(
        length as u64 <= limit,
        "it is larger than the limit of {MAX_MEBIBYTES} MiB"
    );
    Ok(bytes)
}

fn decode(name: &str, bytes: Vec<u8>) -> Result<String> {
    // Without a mark, UTF-16 shows in the zero half of its first character, which is ASCII.
    let mut text = match bytes[..] {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
            bail!("{name}: the file is UTF-32; save it as UTF-8")
        }
        [0xff, 0xfe, ..] | [1..=0x7e, 0, ..] => decode_utf16(name, &bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=0x7e, 0, ..] => decode_utf16(name, &bytes, u16::from_be_bytes)?,
        _ if bytes.contains(&0) => return Err(binary(name)),
        _ => String::from_utf8(bytes).map_err(|error| {
            let valid = &error.as_bytes()[..error.utf8_error().valid_up_to()];
            let line = 1 + valid.iter().filter(|&&byte| byte == b'\n').count();
            anyhow!("{name}:{line}: the text is neither UTF-8 nor UTF-16; save it as UTF-8")
        })?,
    };
    // Joining files with `cat` leaves marks in the middle too.
    for (saved, clean) in [("\u{feff}", ""), ("\r\n", "\n"), ("\r", "\n")] {
        if text.contains(saved) {
            text = text.replace(saved, clean);
        }
    }
    ensure!(!text.trim().is_empty(), "{name}: the file is empty");
    if !text.ends_with('\n') {
        text.push('\n');
    }
    Ok(text)
}

fn decode_utf16(name: &str, bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String> {
    let (pairs, rest) = bytes.as_chunks();
    let units: Vec<u16> = pairs.iter().copied().map(unit).collect();
    if units.contains(&0) {
        return Err(binary(name));
    }
    match String::from_utf16(&units) {
        Ok(text) if rest.is_empty() => Ok(text),
        _ => bail!("{name}: the file is binary, or UTF-16 that is damaged or cut short"),
    }
}

fn binary(name: &str) -> anyhow::Error {
    anyhow!("{name}: the file is binary, not text")
}

#[cfg(test)]
mod tests {
    use super::*;

    const CLEAN: &str = "first é\n\tsecond\n";

    fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
        text.encode_utf16().flat_map(bytes).collect()
    }

    #[test]
    fn every_saved_form_gives_the_clean_text() {
        let texts = [
            CLEAN.to_owned(),
            CLEAN.trim_end().to_owned(),
            CLEAN.replace('\n', "\r\n"),
            CLEAN.replace('\n', "\r"),
            format!("\u{feff}{CLEAN}"),
        ];
        for text in texts {
            let little = utf16(&text, u16::to_le_bytes);
            let big = utf16(&text, u16::to_be_bytes);
            for bytes in [text.into_bytes(), little, big] {
                assert_eq!(decode("f", bytes).unwrap(), CLEAN);
            }
        }
    }

    #[test]
    fn what_is_not_text_is_refused_with_the_cause() {
        let refusals: [(&[u8], &str); 7] = [
            (b"", "f: the file is empty"),
            (b"\xef\xbb\xbf \r\n", "f: the file is empty"),
            (b"\x7fELF\x02\x01\0\0", "f: the file is binary"),
            (b"\0asm\x01\0\0\0", "f: the file is binary"),
            (b"\xff\xfea\0b", "cut short"),
            (b"\xff\xfe\0\0a\0\0\0", "UTF-32"),
            (b"a\ncaf\xe9\n", "f:2: the text is neither"),
        ];
        for (bytes, cause) in refusals {
            let message = decode("f", bytes.to_vec()).unwrap_err().to_string();
            assert!(message.contains(cause), "{message}");
        }
    }
}
