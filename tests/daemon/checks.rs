//! Checks that speak a protocol.

use std::io::Write;

use crate::rig::*;

/// Answers probes with each reply in turn, and expects each to turn the verdict as given.
fn assert_verdicts(settings: &str, request: impl Fn(&Puppet) -> String, steps: &[(&[u8], &str)]) {
    let puppet = Puppet::new();
    let config = format!(
        "{}health = {{ {settings}, interval = '10ms', timeout = '20s', rise = 1, fall = 1 }}",
        pool([&puppet])
    );
    let daemon = Daemon::start(&config);
    for (reply, verdict) in steps {
        let (mut probe, request) = (puppet.accept(), request(&puppet));
        assert_eq!(probe.take(request.len()), request.as_bytes());
        // The probe hangs up as soon as it knows enough.
        let _ = reply.chunks(3).try_for_each(|part| probe.0.write_all(part));
        drop(probe);
        daemon.log.wait_for(verdict);
    }
}

#[test]
fn http_passes_on_2xx_and_3xx_and_says_why_it_fails() {
    let request = |puppet: &Puppet| {
        format!(
            "GET /healthz HTTP/1.1\r\nHost: {}\r\nUser-Agent: ringway\r\nConnection: close\r\n\r\n",
            puppet.address()
        )
    };
    assert_verdicts(
        "check = 'http', path = '/healthz'",
        request,
        &[
            (b"HTTP/1.1 204 No Content\r\nA: b\r\n\r\n", "puppet up"),
            (
                b"HTTP/1.1 503 Busy\r\n\r\n",
                "puppet down (HTTP status 503)",
            ),
            (b"HTTP/1.0 302\r\n\r\n", "puppet up"),
            (
                b"SSH-2.0\x1b[2J\r\n",
                r"puppet down (unexpected reply: SSH-2.0\\u{1b}[2J)",
            ),
        ],
    );
}

#[test]
fn send_expect_looks_for_its_text_in_a_bounded_reply() {
    let too_late = [&[b'x'; 16 * 1024][..], b"+PONG"].concat();
    assert_verdicts(
        r#"check = 'send_expect', send = "PING\r\n", expect = '+PONG'"#,
        |_| "PING\r\n".into(),
        &[
            (b"hello +PONG\r\n", "puppet up"),
            (b"-LOADING\r\n", "puppet down (unexpected reply: -LOADING)"),
            (b"+PONG", "puppet up"),
            (&too_late, "puppet down (unexpected reply: xxx"),
        ],
    );
}

#[test]
fn an_open_port_that_says_nothing_is_down() {
    let puppet = Puppet::new();
    let daemon =
        Daemon::start(&(pool([&puppet]) + "health = { check = 'http', timeout = '500ms' }"));
    daemon.log.wait_for("puppet down (no reply)");
}

#[test]
fn probes_at_once_are_bounded() {
    let puppet = Puppet::new();
    let entries = (0..50).map(|number| entry(&format!("b{number}"), puppet.address(), ""));
    let config = format!(
        "workers = 1\n{}health = {{ check = 'http', timeout = '1h' }}",
        pool(entries)
    );
    let daemon = Daemon::start_after("ulimit -n 256", &config);
    let mut probes = Vec::from_iter((0..4).map(|_| puppet.accept()));
    let sockets = daemon.process.sockets();
    assert!(sockets < 20, "{sockets}");
    probes.pop();
    probes.push(puppet.accept());
    assert_eq!(daemon.process.sockets(), sockets);
}
