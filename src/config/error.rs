//! Errors that say where, what, and what to do.

use std::fmt;
use std::ops::Range;

use crate::text::{Printable, is_unprintable};

/// Characters shown on each side of the start of an error, since a line may hold a whole pool.
const CONTEXT: usize = 80;

const MAX_OFFERED: usize = 20;

/// What is wrong, and at which bytes of the text.
#[derive(Debug)]
pub struct Problem {
    pub span: Range<usize>,
    pub message: String,
}

/// The plain form is one line. The alternate form, `{:#}`, adds the file's line below it.
#[derive(Debug)]
pub struct Error {
    headline: String,
    excerpt: Option<Excerpt>,
}

#[derive(Debug)]
struct Excerpt {
    number: usize,
    text: String,
    marked: Range<usize>,
}

impl Error {
    pub(super) fn about(file: &str, message: impl fmt::Display) -> Self {
        Self {
            headline: Printable(format!("{file}: {message}").as_bytes()).to_string(),
            excerpt: None,
        }
    }

    pub(super) fn within(file: &str, text: &str, problem: Problem) -> Self {
        let (before, after) = text.split_at(text.floor_char_boundary(problem.span.start));
        let number = before.matches('\n').count() + 1;
        let before = before.rsplit('\n').next().unwrap_or_default();
        let after = after.lines().next().unwrap_or_default();
        let column = before.chars().count() + 1;

        let start = (column - 1).min(CONTEXT);
        let shown = before
            .chars()
            .skip(column - 1 - start)
            .chain(after.chars().take(CONTEXT));
        let length = after[..after.floor_char_boundary(problem.span.len())]
            .chars()
            .count();
        Self {
            excerpt: (!may_hold_password(before, after)).then(|| Excerpt {
                number,
                text: shown
                    .map(|c| if is_unprintable(c) { ' ' } else { c })
                    .collect(),
                marked: start..start + length.clamp(1, CONTEXT),
            }),
            ..Self::about(&format!("{file}:{number}:{column}"), problem.message)
        }
    }

    /// The line of the file that is at fault.
    pub fn line(&self) -> Option<&str> {
        self.excerpt.as_ref().map(|excerpt| excerpt.text.trim())
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.headline)?;
        match &self.excerpt {
            Some(Excerpt {
                number,
                text,
                marked,
            }) if f.alternate() => {
                let (indent, marks) = (" ".repeat(marked.start), "^".repeat(marked.len()));
                write!(f, "\n{number:>6} | {text}\n{:>6} | {indent}{marks}", "")
            }
            _ => Ok(()),
        }
    }
}

impl std::error::Error for Error {}

/// An excerpt reaches the log and the admin API, and a URL's password must not.
fn may_hold_password(before: &str, after: &str) -> bool {
    let line = [before, after].concat();
    line.contains("://") && (line.contains('@') || line.contains("pass="))
}

/// What to say after naming a word that is not among the `known` ones.
pub fn suggestion(word: &str, known: &[&str]) -> String {
    // Comparing is quadratic, and a word this long is no slip of the finger.
    let word: String = word
        .chars()
        .take(CONTEXT)
        .flat_map(char::to_lowercase)
        .collect();
    let distance = |name: &str| strsim::damerau_levenshtein(&word, name);
    match known.iter().min_by_key(|name| distance(name)) {
        Some(name) if distance(name) <= name.len().div_ceil(3).min(3) => {
            format!("did you mean {name:?}?")
        }
        _ if known.len() > MAX_OFFERED => {
            format!("use one such as {}", known[..MAX_OFFERED].join(", "))
        }
        _ => format!("use one of: {}", known.join(", ")),
    }
}
