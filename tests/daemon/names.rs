//! Backends that are named by host name.

use crate::rig::*;

#[test]
fn a_name_may_resolve_late_change_its_address_and_then_fail() {
    let ([a, old, new], dns) = (backends(["a", "old", "new"]), Nameserver::start());
    let named = entry("b", format!("b.test:{}", own_port()), "");
    let config = dns.setting() + &pool([a.to_string(), named]) + BY_LINE;
    let key = key_of(&config, "b");
    for checks in [QUICK_CHECKS, NO_CHECKS] {
        dns.serve([]);
        let daemon = Daemon::start(&(config.clone() + checks));
        daemon.log.wait_for("b down (cannot resolve b.test");
        assert_eq!(daemon.owner_of(&key), "a");

        dns.serve([address_record("b.test", old.address.ip())]);
        daemon.log.wait_for("live=2");
        assert_eq!(daemon.owner_of(&key), "old");

        dns.serve([address_record("b.test", new.address.ip())]);
        daemon
            .log
            .wait_for(&format!("b now at {}\" keys_moved=0.0%", new.address));
        assert_eq!(daemon.owner_of(&key), "new");

        dns.serve([]);
        daemon.log.wait_for("keeping the last answer");
        assert_eq!(daemon.owner_of(&key), "new");
    }
}

#[test]
fn localhost_works_whichever_family_the_backend_listens_on() {
    for (host, port) in [("127.0.0.1", own_port()), ("[::1]", own_port() + 1)] {
        let _backend = Backend::at("a", format!("{host}:{port}").parse().unwrap());
        for checks in ["when_all_down = 'refuse'", NO_CHECKS] {
            let daemon = Daemon::start(&(pool([format!("'localhost:{port}'")]) + checks));
            assert_eq!(daemon.connect().line(), "a");
        }
    }
}
