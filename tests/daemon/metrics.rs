use std::thread;

use crate::rig::*;

#[test]
fn bytes_are_counted_while_a_connection_is_open_spliced_or_not() {
    for splice in [true, false] {
        let puppet = Puppet::new();
        let daemon = Daemon::start(&format!(
            "splice = {splice}\n{ADMIN}{}{NO_CHECKS}",
            pool([&puppet])
        ));
        let (admin, mut client, mut server) = (daemon.admin(), daemon.connect(), puppet.accept());
        thread::scope(|scope| {
            scope.spawn(|| client.send(noise(1, 5_000_000)));
            server.take(5_000_000);
        });
        server.send("reply");
        client.take(5);
        let bytes = || {
            ["sent", "received"]
                .map(|way| admin.metric(&format!("backend_{way}_bytes_total"), "puppet"))
        };
        eventually("every byte is counted", || bytes() == [5e6, 5.0]);
        assert_eq!(admin.metric("backend_connections_open", "puppet"), 1.0);

        client.reset();
        eventually("its end is counted", || {
            admin.metric("backend_connections_ended_total", "client_reset") == 1.0
        });
        assert_eq!(admin.metric("backend_connections_ended_total", ""), 1.0);
        assert_eq!(
            (admin.metric("backend_connections_open", ""), bytes()),
            (0.0, [5e6, 5.0])
        );
    }
}

#[test]
fn failovers_spills_missing_keys_and_refusals_are_counted() {
    let [a, b, c] = backends(["a", "b", "c"]);
    let config = |c: &[String]| {
        let backends = pool([&[a.with("max_connections = 1"), b.with("")], c].concat());
        format!(
            "{ADMIN}{backends}{NO_CHECKS}key = {{ from = 'first_line', missing = 'refuse' }}\naccept_proxy_from = '127.0.0.9'"
        )
    };
    let daemon = Daemon::start(&config(&[]));
    let admin = daemon.admin();
    let _held = [(); 3].map(|()| daemon.hold(&key_of(&config(&[]), "a")));
    assert!(is_refused(daemon.address, "\n"));
    let mut impostor = Client::connect_from([127, 0, 0, 9].into(), daemon.address);
    impostor.send("no header");
    impostor.rest();
    c.stop();
    daemon.reload(&config(&[c.with("")]));
    let is_via_c_to_b = |key: &String| {
        admin.get(&format!("pools/main/route?key={key}"))["candidates"]
            == serde_json::json!(["c", "b", "a"])
    };
    let _failed_over = daemon.hold(&keys(99).into_iter().find(is_via_c_to_b).unwrap());
    daemon.save("broken");
    daemon.log.wait_for("reload failed");

    for (name, labels, value) in [
        ("pool_connections_total", "", 6),
        ("pool_connections_open", "", 4),
        ("pool_missing_keys_total", "", 1),
        ("pool_refusals_total", "no_key", 1),
        ("pool_refusals_total", "bad_proxy_header", 1),
        ("pool_refusals_total", "", 2),
        ("backend_connections_total", "\"b\"", 3),
        ("backend_spills_total", "\"b\"", 2),
        ("backend_failovers_total", "\"b\"", 1),
        ("backend_dial_failures_total", "\"c\"", 1),
        ("backend_dial_seconds_count", "", 4),
        ("reloads_total", "", 2),
        ("reload_failures_total", "", 1),
        ("last_reload_success", "", 0),
    ] {
        assert_eq!(
            admin.metric(name, labels),
            f64::from(value),
            "{name} {labels}"
        );
    }
    assert!(!admin.metrics().contains("key-") && !admin.metrics().contains("127.0"));
}

#[test]
fn series_follow_health_and_go_with_their_backend() {
    let all = backends(["a", "b"]);
    let config = |count: usize| format!("{ADMIN}{}{QUICK_CHECKS}", pool(&all[..count]));
    let daemon = Daemon::start(&config(2));
    let admin = daemon.admin();
    all[1].stop();
    daemon.log.wait_for("b down");
    let of = |backend| {
        ["backend_up", "backend_ring_share"]
            .map(|name| admin.metric(name, &format!("backend=\"{backend}\"")))
    };
    assert_eq!([of("a"), of("b")], [[1.0; 2], [0.0; 2]]);
    daemon.reload(&config(1));
    assert!(!admin.metrics().contains("backend=\"b\""));
}

#[test]
fn dropped_log_lines_are_counted() {
    let all = backends(["a"]);
    let daemon = Daemon::start(&format!("log.connections = true\n{ADMIN}{}", pool(&all)));
    let admin = daemon.admin();
    daemon.log.pause();
    eventually("lines are dropped", || {
        (0..500).for_each(|_| drop(daemon.connect().line()));
        admin.metric("log_lines_dropped_total", "") > 0.0
    });
}
