//! A configuration's text, whichever way an editor encoded it.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use super::{Error, Problem};

const MAX_FILE_MIB: u64 = 16;

pub struct Source {
    path: PathBuf,
    text: String,
}

impl Source {
    pub fn open(path: &Path) -> Result<Self, Error> {
        Self::decode(path, Self::read(path))
    }

    pub fn read(path: &Path) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        File::open(path)?
            .take((MAX_FILE_MIB << 20) + 1)
            .read_to_end(&mut bytes)?;
        if bytes.len() as u64 > MAX_FILE_MIB << 20 {
            let message = format!("it is over the limit of {MAX_FILE_MIB} MiB; shorten it");
            return Err(io::Error::other(message));
        }
        Ok(bytes)
    }

    /// Takes the result of [`Source::read`].
    pub fn decode(path: &Path, bytes: io::Result<Vec<u8>>) -> Result<Self, Error> {
        let name = path.display().to_string();
        let bytes = bytes.map_err(|error| {
            let advice = match error.kind() {
                io::ErrorKind::NotFound => "; create it, or name another with --config",
                _ => "",
            };
            Error::about(&name, format_args!("cannot read the file: {error}{advice}"))
        })?;
        let (text, is_valid) = match bytes.as_slice() {
            [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
            [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
            [0xef, 0xbb, 0xbf, rest @ ..] | rest => (
                String::from_utf8_lossy(rest).into_owned(),
                str::from_utf8(rest).is_ok(),
            ),
        };
        let source = Self {
            path: path.to_owned(),
            text,
        };
        let replaced = source
            .text
            .find(char::REPLACEMENT_CHARACTER)
            .filter(|_| !is_valid);
        match replaced.or_else(|| source.text.find('\0')) {
            Some(at) => Err(source.locate(Problem {
                span: at..at,
                message: "this is not UTF-8 text; save the file as UTF-8".to_owned(),
            })),
            None => Ok(source),
        }
    }

    pub(super) fn folder(&self) -> &Path {
        self.path.parent().unwrap_or(&self.path)
    }

    pub fn text(&self) -> &str {
        &self.text
    }

    pub fn locate(&self, problem: Problem) -> Error {
        Error::within(&self.path.display().to_string(), &self.text, problem)
    }
}

/// The text, and whether it was decoded without replacing anything.
fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> (String, bool) {
    let (pairs, odd_byte) = bytes.as_chunks();
    let mut units: Vec<u16> = pairs.iter().copied().map(unit).collect();
    // Half a unit counts as half a surrogate pair, which is invalid too.
    units.extend(odd_byte.iter().map(|_| 0xd800));
    (
        String::from_utf16_lossy(&units),
        String::from_utf16(&units).is_ok(),
    )
}
