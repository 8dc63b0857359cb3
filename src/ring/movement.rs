//! How many keys a change of ring moves.

use std::collections::HashMap;

use super::Ring;

/// The exact share of all keys, from 0 to 1, whose owner has another name in `new` than in `old`.
pub(crate) fn moved(old: &Ring, new: &Ring) -> f64 {
    if old.is_empty() || new.is_empty() {
        return f64::from(old.is_empty() != new.is_empty());
    }
    let new_index: HashMap<&str, usize> = new.members.iter().map(|m| m.name()).zip(0..).collect();
    let namesakes: Vec<_> = old
        .members
        .iter()
        .map(|m| new_index.get(m.name()))
        .collect();

    let mut before = old.table.stretches(&old.live).peekable();
    let mut after = new.table.stretches(&new.live).peekable();
    let (mut covered, mut moved) = (0u128, 0u128);
    while let (Some(&(old_end, from)), Some(&(new_end, to))) = (before.peek(), after.peek()) {
        let end = old_end.min(new_end);
        if namesakes[from] != Some(&to) {
            moved += u128::from(end) + 1 - covered;
        }
        covered = u128::from(end) + 1;
        before.next_if(|_| old_end == end);
        after.next_if(|_| new_end == end);
    }
    moved as f64 / covered as f64
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ring::{Member, Scheme};

    fn ring(names: &[&str]) -> Ring {
        Ring::new(
            Scheme::default(),
            names.iter().map(|&name| Member::new(name)),
        )
        .unwrap()
    }

    #[test]
    fn the_exact_share_agrees_with_counting_keys() {
        let (old, new) = (ring(&["a", "b", "c"]), ring(&["d", "c", "a", "e"]));
        let keys = (0..50_000).map(|i| format!("key-{i}"));
        let counted = keys
            .filter(|key| old.owner(&**key) != new.owner(&**key))
            .count();
        assert!((moved(&old, &new) - counted as f64 / 50_000.0).abs() < 0.01);
    }

    #[test]
    fn order_moves_nothing_and_emptying_moves_everything() {
        let full = ring(&["a", "b"]);
        assert_eq!(moved(&full, &ring(&["b", "a"])), 0.0);
        assert_eq!(moved(&full, &full.without(|_| true)), 1.0);
        assert_eq!(moved(&ring(&[]), &ring(&[])), 0.0);
    }
}
