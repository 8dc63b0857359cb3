//! Reads a list of keys, one a line.

use std::io::{BufRead, Read};

use super::Failure;

/// Above the longest key that the daemon reads.
const MAX_LINE_BYTES: usize = 2 << 20;

/// Visits every line that is not blank. An error names the line.
pub fn for_each_line(
    mut input: impl BufRead,
    mut visit: impl FnMut(&[u8]) -> Result<(), Failure>,
) -> Result<(), Failure> {
    let mut line = Vec::new();
    for number in 1u64.. {
        line.clear();
        if input
            .by_ref()
            .take(MAX_LINE_BYTES as u64)
            .read_until(b'\n', &mut line)?
            == 0
        {
            break;
        }
        let refuse = |cause: &str| Failure::Input(format!("line {number}: {cause}"));
        let text = match line.as_slice() {
            _ if line.len() == MAX_LINE_BYTES => {
                return Err(refuse("it is too long; give one key a line"));
            }
            [0xff, 0xfe, ..] | [0xfe, 0xff, ..] if number == 1 => {
                return Err(refuse("this is UTF-16; save the keys as UTF-8"));
            }
            [0xef, 0xbb, 0xbf, text @ ..] if number == 1 => text.trim_ascii(),
            text => text.trim_ascii(),
        };
        if !text.is_empty() {
            visit(text).map_err(|failure| match failure {
                Failure::Input(cause) => refuse(&cause),
                other => other,
            })?;
        }
    }
    Ok(())
}
