//! Limits on pools and on clients.

use crate::rig::*;

fn logging(backend: &Backend, settings: &str) -> String {
    format!(
        "workers = 2\nlog.connections = true\n{}{settings}\n",
        pool([backend])
    )
}

fn served(daemon: &Daemon, host: u8) -> Option<Client> {
    let mut client = Client::try_connect_from([127, 9, 0, host].into(), daemon.address).ok()?;
    client.try_line().ok().map(|_| client)
}

#[test]
fn limits_on_open_connections_hold_across_workers_and_reloads() {
    let [a] = backends(["a"]);
    for (setting, end, spares_others) in [
        ("max_connections = 8", "pool_full", false),
        ("max_connections_per_client = 8", "client_limit", true),
    ] {
        let daemon = Daemon::start(&logging(&a, setting));
        let mut held = Vec::from_iter((0..8).map(|_| served(&daemon, 1).unwrap()));
        daemon.reload(&(logging(&a, setting) + "# counts outlive this"));
        assert!(served(&daemon, 1).is_none());
        daemon.log.wait_for(&format!("end=\"{end}\""));
        let other = served(&daemon, 2);
        assert_eq!(other.is_some(), spares_others);

        held.pop();
        daemon.log.wait_for("end=\"finished\"");
        assert!(served(&daemon, 1).is_some());
    }
}

#[test]
fn a_client_that_connects_too_fast_is_refused_for_a_while() {
    let [a] = backends(["a"]);
    let daemon = Daemon::start(&logging(&a, "max_connection_rate_per_client = 3"));
    let first_refused = (0..1000).position(|_| served(&daemon, 1).is_none());
    assert!(first_refused.unwrap() >= 3);
    daemon.log.wait_for("end=\"client_rate\"");
    assert!(served(&daemon, 2).is_some());
    eventually("it is served again", || served(&daemon, 1).is_some());
}

#[test]
fn clients_that_never_finish_their_key_crowd_out_no_other() {
    let [a] = backends(["a"]);
    let key = "key = { from = 'first_line', timeout = '1h' }\nmax_connections = 5";
    let daemon = Daemon::start_after(
        "ulimit -n 100",
        &logging(&a, key).replace("workers = 2", "workers = 1"),
    );
    let dawdle = |_| {
        let mut client = daemon.connect();
        client.send("unfinished");
        eventually("it is read", || {
            KernelSocket::opposite(&client).is_some_and(|socket| socket.unread == 0)
        });
        client
    };
    let mut early = daemon.hold("early").0;
    let _dawdlers = Vec::from_iter((0..100).map(dawdle));
    daemon.log.wait_for("end=\"evicted\"");
    let held = Vec::from_iter((0..4).map(|_| daemon.hold("key")));
    assert!(held.iter().all(|(_, owner)| owner == "a"));
    assert_eq!(early.line(), "early");
    early.assert_echoes("still here");
}
