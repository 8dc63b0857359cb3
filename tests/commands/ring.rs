use proptest::collection::btree_map;
use proptest::prelude::*;
use ringway::ring::{Error, Member, Ring, Scheme};

use crate::rig::{keys, seeded};

fn members() -> impl Strategy<Value = Vec<Member>> {
    let by_name = btree_map("[a-c0-2.:-]{1,5}", 0..4u16, 2..9);
    let member = |(name, weight)| Member::new(name).with_weight(weight);
    by_name
        .prop_map(move |weights| Vec::from_iter(weights.into_iter().map(member)))
        .prop_shuffle()
}

fn ring(members: &[Member]) -> Ring {
    Ring::new(
        Scheme::Md5 {
            virtual_nodes: 50.try_into().unwrap(),
        },
        members.to_vec(),
    )
    .unwrap()
}

fn orders(ring: &Ring) -> Vec<Vec<&str>> {
    keys(200)
        .iter()
        .map(|key| ring.candidates(key.as_str()).map(Member::name).collect())
        .collect()
}

proptest! {
    #![proptest_config(seeded(64))]

    #[test]
    fn adding_or_removing_a_backend_moves_only_its_keys(members in members()) {
        let (larger, smaller) = (ring(&members), ring(&members[1..]));
        let mut expected = orders(&larger);
        expected.iter_mut().for_each(|order| order.retain(|&name| name != members[0].name()));
        prop_assert_eq!(orders(&smaller), expected);
    }

    #[test]
    fn a_down_backend_counts_as_removed(members in members()) {
        let (down, removed) = (ring(&members).without(|member| *member == members[0]), ring(&members[1..]));
        prop_assert_eq!(orders(&down), orders(&removed));
    }

    #[test]
    fn more_weight_only_attracts_keys(mut members in members()) {
        let before = ring(&members);
        members[0] = members[0].clone().with_weight(5);
        let after = ring(&members);
        for (before, after) in orders(&before).iter().zip(orders(&after)) {
            prop_assert!(before.first() == after.first() || after[0] == members[0].name());
        }
    }

    #[test]
    fn order_is_irrelevant(mut members in members()) {
        let shuffled = ring(&members);
        members.sort_by(|a, b| a.name().cmp(b.name()));
        let sorted = ring(&members);
        prop_assert_eq!(orders(&shuffled), orders(&sorted));
    }

    #[test]
    fn every_backend_with_weight_is_a_candidate_once(members in members(), key: Vec<u8>) {
        let ring = ring(&members);
        let mut candidates: Vec<_> = ring.candidates(key.as_slice()).collect();
        candidates.sort_by_key(|candidate| members.iter().position(|member| member == *candidate));
        prop_assert_eq!(candidates, Vec::from_iter(members.iter().filter(|member| member.weight() > 0)));
    }
}

#[test]
fn impossible_rings_are_errors_and_empty_ones_have_no_owner() {
    let build = |members: &[Member]| Ring::new(Scheme::default(), members.to_vec());
    let a = Member::new("a");
    assert_eq!(
        build(&[a.clone(), a.clone()]).unwrap_err(),
        Error::DuplicateName("a".into())
    );
    assert_eq!(
        build(&[a.with_weight(u16::MAX)]).unwrap_err(),
        Error::TooManyPoints(65_535 * 2048)
    );
    assert_eq!(build(&[]).unwrap().owner("key"), None);
}
