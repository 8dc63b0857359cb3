//! What DNS has said about a configuration's services, as of one moment.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::Answer;
use super::members::Discovered;
use crate::config::{BackendConfig, PoolConfig, Query};

#[derive(Clone, Default)]
pub struct Answers(pub(super) HashMap<Query, Answer<Discovered>>);

/// The good answers, by the text of their query.
pub type Memory = HashMap<String, Arc<[Discovered]>>;

impl Answers {
    pub fn memory(&self) -> Memory {
        self.0
            .iter()
            .filter_map(|(query, answer)| Some((query.to_string(), answer.clone().ok()?)))
            .collect()
    }

    /// How many members a query has found, or why none.
    pub fn count(&self, query: &Query) -> Result<usize, Arc<str>> {
        self.members(query).map(|members| members.len())
    }

    fn members(&self, query: &Query) -> Answer<Discovered> {
        let answer = self.0.get(query).cloned();
        answer.unwrap_or_else(|| Err(format!("{query} has not been resolved").into()))
    }

    /// The pool with the members that are known now. Of two with one name, the first counts.
    pub fn resolve(&self, pool: &Arc<PoolConfig>) -> Arc<PoolConfig> {
        if pool.services.is_empty() {
            return Arc::clone(pool);
        }
        let mut resolved = PoolConfig::clone(pool);
        let mut names: HashSet<String> = pool
            .backends
            .iter()
            .map(|backend| backend.name().to_owned())
            .collect();
        let mut is_usable = |backend: &BackendConfig| {
            !pool
                .listen
                .iter()
                .any(|listen| backend.loops_back_to(listen))
                && names.insert(backend.name().to_owned())
        };
        for service in &pool.services {
            let members = self.members(&service.query).unwrap_or_default();
            let backends = members
                .iter()
                .map(|member| member.backend(&service.template));
            resolved.backends.extend(backends.filter(&mut is_usable));
        }
        Arc::new(resolved)
    }
}
