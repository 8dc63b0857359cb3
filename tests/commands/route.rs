use serde_json::{Value, json};

use crate::rig::*;

fn two_pools() -> String {
    let backends = [entry("a", "127.0.0.1:1", ""), entry("b", "localhost:2", "")];
    pool_at("lines", "127.0.0.1:7000", &backends)
        + BY_LINE
        + &pool_at("clients", "127.0.0.1:7001", &backends)
}

fn route(arguments: &[&str], stdin: &[u8]) -> Ran {
    run_in(
        &[("balancer.toml", two_pools().as_bytes())],
        &[&["route"], arguments].concat(),
        stdin,
    )
}

#[test]
fn keys_from_stdin_may_come_from_windows_and_stay_text() {
    let ran = route(
        &["--pool", "lines", "--down", "a"],
        b"\xef\xbb\xbfalice\r\n\r\n x\t\x1b\xff \nlast",
    );
    assert_eq!(
        ran.stdout,
        "alice\tb\tlocalhost:2\nx\\t\\u{1b}\\xff\tb\tlocalhost:2\nlast\tb\tlocalhost:2\n"
    );
}

#[test]
fn json_is_one_array() {
    let parse = |stdin| {
        let ran = route(&["--pool", "clients", "--down", "b", "--json"], stdin);
        serde_json::from_str::<Value>(&ran.stdout).unwrap()
    };
    let row = |key| json!({ "key": key, "backend": "a", "address": "127.0.0.1:1" });
    assert_eq!(
        parse(b"::1\n127.0.0.9"),
        json!([row("::1"), row("127.0.0.9")])
    );
    assert_eq!(parse(b""), json!([]));
}

#[test]
fn mistakes_name_their_cause() {
    let endless = vec![b'k'; 3 << 20];
    for (arguments, stdin, code, complaint) in [
        (
            "key",
            &b""[..],
            2,
            "choose a pool with --pool: lines, clients",
        ),
        ("--pool line key", b"", 1, "did you mean \"lines\"?"),
        (
            "--pool lines --down cache key",
            b"",
            1,
            "has no backend \"cache\"; use one of: a, b",
        ),
        (
            "--pool clients",
            b"::1\nalice",
            1,
            "line 2: pool clients routes by client_ip, and \"alice\" is not",
        ),
        ("--pool lines", b"\xff\xfea\0", 1, "UTF-16"),
        ("--pool lines", &endless, 1, "line 1: it is too long"),
        ("--frobnicate", b"", 2, "unexpected argument"),
    ] {
        let ran = route(&arguments.split(' ').collect::<Vec<_>>(), stdin);
        assert!(
            ran.code == code && ran.stderr.contains(complaint),
            "{arguments}: {ran:?}"
        );
    }
}

#[test]
fn explain_shows_the_hash_the_point_and_the_failover_order() {
    let backends = (81..=85).map(|host| format!("'30.23.224.{host}:12200'"));
    let config = pool(backends)
        + BY_LINE
        + "ring = { scheme = 'custom', hash = 'fnv1_32', virtual_nodes = 10 }";
    let explained = run_on(&config, &["route", "--explain", "hello,world"]).stdout;
    let heir = predicted(&config, &["--down", "30.23.224.82:12200"], &["hello,world"]).remove(0);
    let expected = format!(
        "  hash      {:#x} (custom)\n  point     {:#x}\n  owner     30.23.224.82:12200\n  failover  {heir}, ",
        1659918577, 1683324189
    );
    assert!(explained.contains(&expected), "{explained}");
}
