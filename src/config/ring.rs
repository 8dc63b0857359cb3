use super::Problem;
use super::value::Table;
use crate::ring::{DEFAULT_VIRTUAL_NODES, Scheme};

const MAX_VIRTUAL_NODES: u32 = 1_000_000;

pub(super) fn read(pool: Table<'_>) -> Result<Scheme, Problem> {
    let ring = pool.table("ring", &["scheme", "virtual_nodes"])?;
    ring.optional("scheme", |value| value.choice(&[("md5", ())]))?;
    let virtual_nodes = ring.or("virtual_nodes", DEFAULT_VIRTUAL_NODES, |value| {
        value.number(1..=MAX_VIRTUAL_NODES)
    })?;
    Ok(Scheme::Md5 { virtual_nodes })
}
