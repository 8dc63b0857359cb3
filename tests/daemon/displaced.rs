//! Connections whose key now belongs to another backend.

use crate::rig::*;

const CLOSE_AT_ONCE: &str = "displaced = 'close'\ndisplaced_window = '0s'\n";

/// Exactly those of the rig's keys that `config` gives to `taker` have lost their connection.
#[track_caller]
fn assert_closed_for(taker: &str, config: &str, held: &mut [(Client, String)]) {
    let owners = predicted(config, &[], &keys(held.len()));
    let (taken, kept): (Vec<_>, Vec<_>) = held
        .iter_mut()
        .zip(owners)
        .partition(|(_, owner)| owner == taker);
    assert!(!taken.is_empty() && !kept.is_empty());
    taken
        .into_iter()
        .for_each(|((client, _), _)| client.assert_rest(b"", Ending::Reset));
    kept.into_iter()
        .for_each(|((client, _), _)| client.assert_echoes("still here"));
}

fn hold_all(daemon: &Daemon, count: usize) -> Vec<(Client, String)> {
    keys(count).iter().map(|key| daemon.hold(key)).collect()
}

#[test]
fn after_a_recovery_displaced_connections_are_counted_and_closed_only_if_told() {
    let mut backends = backends(["a", "b", "c"]);
    backends[1].stop();
    let config = format!(
        "log.connections = true\n{}{BY_LINE}{QUICK_CHECKS}",
        pool(&backends)
    );
    let daemon = Daemon::start(&config);
    let mut held = hold_all(&daemon, 60);
    backends[1].restart();
    let displaced = predicted(&config, &[], &keys(60))
        .iter()
        .filter(|owner| *owner == "b")
        .count();
    daemon.log.wait_for(&format!("displaced={displaced}"));
    held.iter_mut()
        .for_each(|(client, _)| client.assert_echoes("kept"));

    daemon.reload(&(config.clone() + CLOSE_AT_ONCE));
    assert_closed_for("b", &config, &mut held);
    daemon.log.wait_for("displaced=0");
    assert_eq!(daemon.log.count("end=\"displaced\""), displaced);
}

#[test]
fn closes_are_spread_over_the_window() {
    let [a, b] = backends(["a", "b"]);
    let config = |settings| {
        format!(
            "workers = 1\nlog = {{ connections = true, format = 'json' }}\n{}{BY_LINE}displaced = 'close'\ndisplaced_window = '4s'",
            pool([a.with(settings), b.with("")])
        )
    };
    let (daemon, key) = (Daemon::start(&config("")), key_of(&config(""), "a"));
    let _held = Vec::from_iter((0..100).map(|_| daemon.hold(&key)));
    let time = |text| {
        let line: serde_json::Value = serde_json::from_str(&daemon.log.wait_for(text)).unwrap();
        humantime::parse_rfc3339(line["timestamp"].as_str().unwrap()).unwrap()
    };
    let start = std::time::SystemTime::now();
    daemon.reload(&config("drain = true"));
    // A busy machine can only make a close later, so only the early side is held to a bound.
    for closed in 0..100 {
        let due = 4.0 * (f64::from(closed) - 5.0) / 100.0;
        assert!(
            time("\"end\":\"displaced\"")
                .duration_since(start)
                .unwrap()
                .as_secs_f64()
                > due,
            "close {closed}"
        );
    }
}

#[test]
fn a_connection_is_spared_if_its_key_comes_back_within_the_window() {
    let [a, b] = backends(["a", "b"]);
    let config = |settings| {
        pool([a.with(settings), b.with("")])
            + BY_LINE
            + "displaced = 'close'\ndisplaced_window = '1d'"
    };
    let daemon = Daemon::start(&config(""));
    let (mut client, _) = daemon.hold(&key_of(&config(""), "a"));
    daemon.reload(&config("drain = true"));
    daemon.log.wait_for("displaced=1");
    daemon.reload(&config(""));
    daemon.log.wait_for("displaced=0");
    client.assert_echoes("spared");
}

#[test]
fn spilled_connections_are_not_displaced() {
    let [a, b, c] = backends(["a", "b", "c"]);
    let settings = format!("{BY_LINE}{CLOSE_AT_ONCE}");
    let two = format!(
        "workers = 1\n{}{settings}",
        pool([a.with("max_connections = 1"), b.with("")])
    );
    let three = format!("workers = 1\n{}{settings}", pool([&a, &b, &c]));
    let (staying, leaving) = (key_of(&three, "a"), key_of(&three, "c"));
    let daemon = Daemon::start(&two.replace("max_connections = 1", ""));
    let (mut displaced, _) = daemon.hold(&leaving);
    let _first = daemon.hold(&staying);
    daemon.reload(&two);
    let (mut spilled, owner) = daemon.hold(&staying);
    assert_eq!(owner, "b");

    daemon.reload(&three);
    displaced.assert_rest(b"", Ending::Reset);
    spilled.assert_echoes("still here");
}

#[test]
fn a_slow_start_displaces_connections_as_it_takes_their_keys() {
    let backends = backends(["a", "b", "c"]);
    let config =
        |count| pool(&backends[..count]) + BY_LINE + CLOSE_AT_ONCE + "ring.slow_start = '2s'";
    let daemon = Daemon::start(&config(2));
    let mut held = hold_all(&daemon, 60);
    daemon.reload(&config(3));
    assert_closed_for("c", &config(3), &mut held);
}
