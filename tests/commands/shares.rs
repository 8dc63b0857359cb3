//! How evenly the schemes spread keys.

use proptest::prelude::*;
use ringway::ring::{Hash, Member, Ring, Scheme};

use crate::plan::{planned, weighted};
use crate::rig::*;

fn counts(ring: &Ring, stem: &str) -> Vec<usize> {
    let mut counts = vec![0; ring.members().len()];
    for number in 0..1_000_000 {
        let owner = ring.owner(format!("{stem}{number}").as_str()).unwrap();
        counts[ring.members().element_offset(owner).unwrap()] += 1;
    }
    counts
}

#[test]
fn a_murmur_ring_holds_the_counts_of_its_java_original() {
    let scheme = Scheme::Custom {
        hash: Hash::Murmur64a,
        point: "virtualNodeKey{host}{port}{i}".into(),
        virtual_nodes: 1000.try_into().unwrap(),
    };
    for (backends, expected) in [
        (
            "ip1:8088 ip2:8089 ip3:8068 ip4:8078 ip5:8058 ip6:8038",
            &[163883, 164943, 158297, 164781, 171041, 177055][..],
        ),
        (
            "ip2:8089 ip3:8068 ip5:8058 ip6:8038",
            &[233252, 247943, 259051, 259754],
        ),
        (
            "ip2:8089 ip3:8068 ip5:8058 ip6:8038 ip8:9999",
            &[182593, 198483, 203033, 206454, 209437],
        ),
    ] {
        let ring = Ring::new(scheme.clone(), backends.split(' ').map(Member::at)).unwrap();
        assert_eq!(counts(&ring, "key"), expected);
    }
}

#[test]
fn rendezvous_gives_no_backend_a_hundredth_more_than_its_share() {
    for weights in [[1; 10], [1, 1, 1, 1, 1, 2, 2, 2, 2, 2]] {
        let members = (0..10).map(|n| Member::new(format!("cache-{n}")).with_weight(weights[n]));
        let counts = counts(&Ring::new(Scheme::Rendezvous, members).unwrap(), "key-");
        let unit = 1e6 / f64::from(weights.iter().sum::<u16>());
        for (count, weight) in counts.into_iter().zip(weights) {
            assert!(
                count as f64 <= 1.01 * unit * f64::from(weight),
                "{count} at weight {weight}"
            );
        }
    }
}

#[test]
fn an_eleventh_backend_takes_little_more_than_its_shards() {
    let config = |count| weighted(&vec![1; count]) + "ring.scheme = 'shards'";
    let plan = planned(&config(10), &config(11));
    assert!(
        plan.moved <= 1.15 * plan.minimum && plan.minimum > 0.09,
        "{plan:?}"
    );
}

#[test]
fn pinned_shards_stay_and_count_towards_the_share() {
    let config = weighted(&[1, 1, 1])
        + BY_LINE
        + "ring = { scheme = 'shards', shards = 10, pins.b2 = ['0-4', 9] }";
    let plan = planned(&config, &config);
    assert_eq!(
        Vec::from_iter(
            plan.backends
                .iter()
                .map(|backend| (backend.after * 10.0).round())
        ),
        [2.0, 2.0, 6.0]
    );

    let keys = keys(100);
    let arguments = ["route", "--explain", "--json"]
        .into_iter()
        .chain(keys.iter().map(String::as_str));
    let routes: Vec<serde_json::Value> =
        serde_json::from_str(&run_on(&config, &Vec::from_iter(arguments)).stdout).unwrap();
    assert_eq!(routes.len(), 100);
    for route in routes {
        assert_eq!(
            route["backend"] == "b2",
            matches!(route["shard"].as_u64().unwrap(), 0..=4 | 9),
            "{route}"
        );
    }
}

proptest! {
    #![proptest_config(seeded(32))]

    #[test]
    fn each_backend_holds_its_share_to_within_one_shard(weights in prop::collection::vec(1..9u16, 1..12), shards in 1..3000u32) {
        let config = format!("{}ring = {{ scheme = 'shards', shards = {shards} }}", weighted(&weights));
        let total = f64::from(weights.iter().sum::<u16>());
        for (backend, weight) in planned(&config, &config).backends.iter().zip(weights) {
            prop_assert!((backend.after - f64::from(weight) / total).abs() * f64::from(shards) < 1.0);
        }
    }
}
