//! Looks up a file's `dns` and `srv` items once, for the commands that work without a daemon.

use std::io::{self, Write};
use std::rc::Rc;

use tokio::runtime::LocalRuntime;

use super::Failure;
use crate::config::Config;
use crate::discovery::{Directory, Memory};
use crate::text::counted;

const MAX_LOOKUPS: usize = 16;

/// Pools other than `only` are left with the backends that they list.
pub fn resolved(mut config: Config, only: Option<&str>) -> Result<Config, Failure> {
    for pool in config
        .pools
        .iter_mut()
        .filter(|pool| only.is_some_and(|only| only != pool.name))
    {
        std::sync::Arc::make_mut(pool).services.clear();
    }
    LocalRuntime::new()?.block_on(async {
        let directory =
            Directory::new(MAX_LOOKUPS, Rc::default(), Memory::new()).following(&config);
        directory.first_answers().await;
        let answers = directory.answers();
        for pool in &mut config.pools {
            for query in pool.services.iter().map(|service| &service.query) {
                let count = answers
                    .count(query)
                    .map_err(|cause| Failure::Input(cause.to_string()))?;
                let _ = writeln!(
                    io::stderr(),
                    "{}: resolved {query} to {} just now",
                    pool.name,
                    counted(count, "backend")
                );
            }
            *pool = answers.resolve(pool);
        }
        Ok(config)
    })
}
