use std::io::{self, Write};

use serde::Serialize;

/// Writes a JSON array item by item, so that a long one takes no memory.
#[derive(Default)]
pub struct JsonArray {
    is_open: bool,
}

impl JsonArray {
    pub fn push(&mut self, out: &mut impl Write, item: &impl Serialize) -> io::Result<()> {
        writeln!(out, "{}", if self.is_open { "," } else { "[" })?;
        self.is_open = true;
        Ok(serde_json::to_writer(out, item)?)
    }

    /// The text that completes it.
    pub fn end(self) -> &'static str {
        if self.is_open { "\n]" } else { "[]" }
    }
}
