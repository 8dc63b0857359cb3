//! `ringway plan`: what an edit would move.

mod own_keys;
mod report;
mod text;

use std::collections::BTreeMap;
use std::io::{self, BufWriter, Write};
use std::path::PathBuf;
use std::sync::Arc;

use super::resolve::resolved;
use super::{Failure, load};
use crate::config::{Config, PoolConfig, suggestion};
use crate::pool::Pool;
use crate::ring;
use crate::text::percent;
use own_keys::OwnKeys;
use report::Report;

#[derive(clap::Args)]
pub struct Options {
    /// The file as it is
    old: PathBuf,
    /// The file as it would be
    new: PathBuf,
    /// Look at this pool alone
    #[arg(long)]
    pool: Option<String>,
    /// Also list which of these keys move: one a line, or - for stdin
    #[arg(long, value_name = "FILE")]
    keys: Option<PathBuf>,
    /// Exit with 1 if more than this share of any pool's keys moves
    #[arg(long, value_name = "PERCENT", value_parser = parse_percent)]
    max_moved: Option<f64>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// One pool in both files, with every backend up. It is in at least one.
struct Pair {
    name: String,
    old: Option<Pool>,
    new: Option<Pool>,
}

fn parse_percent(text: &str) -> Result<f64, &'static str> {
    let number = text.trim_end_matches('%').parse().ok();
    number
        .filter(|number| (0.0..=100.0).contains(number))
        .ok_or("give a number from 0 to 100")
}

pub fn run(options: &Options) -> Result<(), Failure> {
    let (old, new, only) = (
        load(&options.old)?,
        load(&options.new)?,
        options.pool.as_deref(),
    );
    // The old pool may have another name.
    let pairs = pairs(&resolved(old, None)?, &resolved(new, only)?, only)?;
    let keys = options.keys.as_deref().map(OwnKeys::open).transpose()?;
    let reports: BTreeMap<&str, Report<'_>> = pairs
        .iter()
        .map(|pair| (&*pair.name, Report::of(pair)))
        .collect();
    for (name, report) in &reports {
        for warning in &report.warnings {
            let _ = writeln!(io::stderr(), "warning: {name}: {warning}");
        }
    }
    let printed = print(&reports, &pairs, keys, options);

    // The verdict comes first: a reader that closes the pipe early must not turn it into success.
    let limit = options.max_moved.unwrap_or(100.0);
    match reports
        .iter()
        .find(|(_, report)| report.moved * 100.0 > limit + 1e-9)
    {
        Some((name, report)) => Err(Failure::Input(format!(
            "{} of the keys of {name} would move, and --max-moved is {limit}%",
            percent(report.moved)
        ))),
        None => printed,
    }
}

fn pairs(old: &Config, new: &Config, only: Option<&str>) -> Result<Vec<Pair>, Failure> {
    let mut unmatched: Vec<&Arc<PoolConfig>> = old.pools.iter().collect();
    let mut matches = Vec::new();
    for pool in &new.pools {
        let predecessor = unmatched.iter().position(|old| new.continues(old, pool));
        matches.push((
            pool.name.as_str(),
            predecessor.map(|index| unmatched.remove(index)),
            Some(pool),
        ));
    }
    matches.extend(
        unmatched
            .into_iter()
            .map(|pool| (pool.name.as_str(), Some(pool), None)),
    );
    if let Some(only) = only {
        let names: Vec<&str> = matches.iter().map(|&(name, ..)| name).collect();
        matches.retain(|&(name, ..)| name == only);
        if matches.is_empty() {
            return Err(Failure::Input(format!(
                "there is no pool {only:?}; {}",
                suggestion(only, &names)
            )));
        }
    }
    let all_up = |config: Option<&Arc<PoolConfig>>| {
        config
            .map(|config| Pool::assuming_down(config, &[]))
            .transpose()
    };
    let pair = |(name, old, new): (&str, _, _)| {
        Ok(Pair {
            name: name.to_owned(),
            old: all_up(old)?,
            new: all_up(new)?,
        })
    };
    Ok(matches
        .into_iter()
        .map(pair)
        .collect::<Result<_, ring::Error>>()?)
}

fn print(
    reports: &BTreeMap<&str, Report<'_>>,
    pairs: &[Pair],
    keys: Option<OwnKeys>,
    options: &Options,
) -> Result<(), Failure> {
    let mut out = BufWriter::new(io::stdout().lock());
    if options.json {
        write!(
            out,
            r#"{{"pools":{}"#,
            serde_json::to_string(reports).map_err(io::Error::from)?
        )?;
        if let Some(keys) = keys {
            write!(out, r#","keys":"#)?;
            keys.print_json(&mut out, pairs)?;
        }
        writeln!(out, "}}")?;
    } else {
        reports
            .iter()
            .try_for_each(|(name, report)| text::print(&mut out, name, report))?;
        if let Some(keys) = keys {
            keys.print_text(&mut out, pairs)?;
        }
    }
    Ok(out.flush()?)
}
