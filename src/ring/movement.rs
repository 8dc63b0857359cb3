//! Exactly which share of the keys goes from each member of one ring to each of another.

use std::collections::HashMap;

use super::table::Stretches;
use super::{Ring, Scheme};

/// Calls `visit` with an index into `old`, an index into `new` and a share, which adds up over
/// calls. Keys that stay are visited too. `None` if the rings do not hash keys alike.
pub(crate) fn exact_flows(
    old: &Ring,
    new: &Ring,
    visit: impl FnMut(usize, usize, f64),
) -> Option<()> {
    if (old.scheme(), new.scheme()) == (&Scheme::Rendezvous, &Scheme::Rendezvous) {
        race_flows(old, new, visit);
        return Some(());
    }
    let (old_space, before) = old.table.stretches(&old.live)?;
    let (new_space, after) = new.table.stretches(&new.live)?;
    (old_space == new_space).then(|| overlap(before, after, old_space.size(), visit))
}

/// For each member of `old`, the index of the member of `new` that has its name.
pub(crate) fn namesakes(old: &Ring, new: &Ring) -> Vec<Option<usize>> {
    let indexes: HashMap<&str, usize> = new
        .members
        .iter()
        .map(|member| member.name())
        .zip(0..)
        .collect();
    old.members
        .iter()
        .map(|member| indexes.get(member.name()).copied())
        .collect()
}

fn overlap(
    before: Stretches<'_>,
    after: Stretches<'_>,
    size: f64,
    mut visit: impl FnMut(usize, usize, f64),
) {
    let (mut before, mut after) = (before.peekable(), after.peekable());
    let mut covered = 0u128;
    while let (Some(&(old_end, from)), Some(&(new_end, to))) = (before.peek(), after.peek()) {
        let end = old_end.min(new_end);
        let length = u128::from(end) + 1 - covered;
        covered += length;
        if length > 0 {
            visit(from, to, length as f64 / size);
        }
        before.next_if(|_| old_end == end);
        after.next_if(|_| new_end == end);
    }
}

/// One name in two rendezvous rings. Its weight is 0 on a side where it is absent or down.
#[derive(Clone, Copy, Default)]
struct Runner {
    from: usize,
    to: usize,
    old: f64,
    new: f64,
}

impl Runner {
    fn ratio(&self) -> f64 {
        self.old / self.new
    }
}

/// Both races use the same draws, so their joint outcome has a closed form. With weights `w` and
/// `w'`, `r = w / w'` and `F(t) = Σ max(w, t w')`, a member `i` keeps `w_i / F(r_i)` of all keys,
/// and hands to a member `j` with a lower `r` the share `w_i w'_j ∫ dt / F(t)²`, from `r_j` to `r_i`.
fn race_flows(old: &Ring, new: &Ring, mut visit: impl FnMut(usize, usize, f64)) {
    let runners = runners(old, new);
    // Between two neighbouring ratios, F(t) = fixed + rising * t.
    let (mut fixed, mut rising) = (runners.iter().map(|runner| runner.old).sum::<f64>(), 0.0);
    let (mut t, mut integral) = (0.0, 0.0);
    let mut integrals = Vec::new();
    for tied in runners.chunk_by(|a, b| a.ratio() == b.ratio()) {
        let r = tied[0].ratio();
        let (start, end) = (fixed + rising * t, fixed + rising * r);
        integral += if r.is_finite() {
            (r - t) / (start * end)
        } else {
            1.0 / (rising * start)
        };
        t = r;
        for runner in tied {
            if runner.old > 0.0 && runner.new > 0.0 {
                visit(runner.from, runner.to, runner.old / end);
            }
            for (gainer, earlier) in runners.iter().zip(&integrals) {
                visit(
                    runner.from,
                    gainer.to,
                    runner.old * gainer.new * (integral - earlier),
                );
            }
            fixed -= runner.old;
            rising += runner.new;
        }
        integrals.resize(integrals.len() + tied.len(), integral);
    }
}

/// By rising ratio.
fn runners(old: &Ring, new: &Ring) -> Vec<Runner> {
    let mut by_name: HashMap<&str, Runner> = HashMap::new();
    for from in old.live() {
        let runner = by_name.entry(old.members[from].name()).or_default();
        (runner.from, runner.old) = (from, old.members[from].weight().into());
    }
    for to in new.live() {
        let runner = by_name.entry(new.members[to].name()).or_default();
        (runner.to, runner.new) = (to, new.members[to].weight().into());
    }
    let mut runners: Vec<Runner> = by_name.into_values().collect();
    runners.sort_by(|a, b| {
        a.ratio()
            .total_cmp(&b.ratio())
            .then((a.from, a.to).cmp(&(b.from, b.to)))
    });
    runners
}
