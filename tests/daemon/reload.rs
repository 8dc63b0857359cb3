use std::net::{SocketAddr, TcpListener, TcpStream};
use std::thread;

use rustix::process::Signal;

use crate::rig::*;

#[test]
fn fifty_reloads_break_no_stream_and_refuse_no_client() {
    let backends = backends(["a", "b", "c", "d"]);
    let config = |round: usize| {
        let members = backends.iter().cycle().skip(round).take(1 + round % 3);
        let members = members.map(|backend| backend.with(&format!("weight = {}", 1 + round % 2)));
        pool_at(&format!("pool{}", round / 5), "127.0.0.1:0", members) + BY_LINE
    };
    let daemon = Daemon::start(&config(0));
    let mut streams: Vec<Client> = keys(100).iter().map(|key| daemon.connect_as(key)).collect();
    streams
        .iter_mut()
        .for_each(|stream| assert_eq!(stream.line(), "a"));

    thread::scope(|scope| {
        let editor = scope.spawn(|| (1..=50).for_each(|round| daemon.reload(&config(round))));
        let mut number = 0;
        while !editor.is_finished() {
            for stream in &mut streams {
                number += 1;
                stream.assert_echoes(&number.to_string());
                assert_eq!(daemon.owner_of(&number.to_string()).len(), 1);
            }
        }
    });
    assert_eq!(daemon.log.count("listening"), 1);
}

#[test]
fn pools_and_listeners_come_and_go_while_connections_stay() {
    let [a, b] = backends(["a", "b"]);
    let [first, second, third] = [(); 3].map(|()| fresh_address());
    let daemon = Daemon::start(&pool_at("one", first, [&a]));
    let mut veteran = daemon.connect();
    assert_eq!(veteran.line(), "a");

    let two = format!("[pools.two]\nlisten = ['{second}', '{third}']\nbackends = [{b}]\n");
    daemon.reload(&(pool_at("one", first, [&a]) + &two));
    assert_eq!(
        [first, second, third].map(|address| Client::connect(address).line()),
        ["a", "b", "b"]
    );

    daemon.reload(&(pool_at("one", second, [&a]) + &pool_at("two", third, [&b])));
    assert_eq!(
        [second, third].map(|address| Client::connect(address).line()),
        ["a", "b"]
    );
    assert!(TcpStream::connect(first).is_err());

    daemon.reload(&pool_at("two", third, [&b]));
    daemon.log.wait_for("pool removed pool=\"one\"");
    veteran.assert_echoes("still here");
}

#[test]
fn a_listener_can_widen_on_its_own_port() {
    let [a] = backends(["a"]);
    let narrow = SocketAddr::new(fresh_address().ip(), own_port() + 2);
    let daemon = Daemon::start(&pool_at("main", narrow, [&a]));
    daemon.reload(&pool_at("main", format!("0.0.0.0:{}", narrow.port()), [&a]));
    for address in [narrow, ([127, 0, 0, 1], narrow.port()).into()] {
        assert_eq!(Client::connect(address).line(), "a");
    }
}

#[test]
fn draining_keeps_open_connections_and_sends_no_new_ones() {
    let [a, b] = backends(["a", "b"]);
    let config = |settings| pool([a.to_string(), b.with(settings)]) + BY_LINE;
    let (daemon, key) = (Daemon::start(&config("")), key_of(&config(""), "b"));
    let mut veteran = daemon.connect_as(&key);
    assert_eq!(veteran.line(), "b");
    for (settings, change) in [
        ("drain = true", "b draining"),
        ("weight = 0", "b weight 1 to 0"),
    ] {
        daemon.reload(&config(settings));
        daemon.log.wait_for(change);
        assert_eq!(daemon.owner_of(&key), "a");
        veteran.assert_echoes("still here");
        daemon.reload(&config(""));
        assert_eq!(daemon.owner_of(&key), "b");
    }
}

#[test]
fn a_pool_with_no_weight_refuses_and_recovers() {
    let [a] = backends(["a"]);
    let daemon = Daemon::start(&pool([a.with("weight = 0")]));
    assert!(is_refused(daemon.address, ""));
    daemon.reload(&pool([&a]));
    assert_eq!(daemon.connect().line(), "a");
}

#[test]
fn a_bad_file_changes_nothing_and_the_watch_goes_on() {
    let [a, b] = backends(["a", "b"]);
    let daemon = Daemon::start(&pool([&a]));
    let (taken, free) = (TcpListener::bind(fresh_address()).unwrap(), fresh_address());
    let unbindable = pool([&b])
        + &pool_at("free", free, [&b])
        + &pool_at("taken", taken.local_addr().unwrap(), [&b]);
    for (text, complaint) in [
        (String::new(), "balancer.toml:1:1: there is no pool"),
        (
            pool([&b])[..50].to_owned(),
            "balancer.toml:3:14: invalid TOML",
        ),
        (
            pool([&b]) + "helth = {}",
            "did you mean \"health\"? line=\"helth = {}\"",
        ),
        (pool([&b, &b]), "two backends are named \"b\""),
        (pool([b.with("weight = 65535")]), "lower the weights"),
        (unbindable, "balancer.toml:8:10: cannot listen on"),
    ] {
        daemon.save(text);
        let line = daemon.log.wait_for("reload failed");
        assert!(line.contains(complaint), "{line}");
        assert_eq!(daemon.connect().line(), "a");
    }
    eventually("the port is free again", || {
        TcpStream::connect(free).is_err()
    });
    daemon.reload(&pool([&b]));
    assert_eq!(daemon.connect().line(), "b");
}

#[test]
fn sighup_retries_a_file_that_has_not_changed() {
    let [a] = backends(["a"]);
    let (daemon, [squatter]) = (Daemon::start(&pool([&a])), backends(["squatter"]));
    daemon.save(pool_at("main", squatter.address, [&a]));
    daemon.log.wait_for("cannot listen");
    squatter.stop();
    daemon.process.signal(Signal::HUP);
    daemon.log.wait_for("configuration reloaded");
    assert_eq!(Client::connect(squatter.address).line(), "a");
}

#[test]
fn a_second_daemon_cannot_share_the_port() {
    let [a] = backends(["a"]);
    let config = pool_at("main", fresh_address(), [&a]);
    let _first = Daemon::start(&config);
    let second = run_on(&config, &["run"]);
    assert_eq!(second.code, 1);
    assert!(
        second
            .stderr
            .starts_with("balancer.toml:2:10: cannot listen"),
        "{second:?}"
    );
}

#[test]
fn settings_that_need_a_restart_are_named_and_the_rest_applies() {
    let [a, b] = backends(["a", "b"]);
    let daemon = Daemon::start(&format!("workers = 1\n{}", pool([&a])));
    daemon.reload(&format!("workers = 2\nlog.format = 'json'\n{}", pool([&b])));
    daemon.log.wait_for("only at a restart setting=\"workers\"");
    daemon
        .log
        .wait_for("only at a restart setting=\"log.format\"");
    assert_eq!(daemon.connect().line(), "b");
}
