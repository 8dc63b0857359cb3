use std::net::SocketAddr;

use crate::rig::*;
use crate::server::Server;

/// It reads SRV records only at its start, so each change is a restart, and an outage too.
fn dnsmasq(address: SocketAddr, members: &[&Backend]) -> Server {
    let records = |Backend { name, address, .. }: &&Backend| {
        let (ip, port, weight) = (address.ip(), address.port(), 100 / members.len());
        format!(
            "host-record=pool.test,{ip}\nhost-record={name}.test,{ip}\nsrv-host=_p._tcp.test,{name}.test,{port},0,{weight}\n"
        )
    };
    let config = format!(
        "listen-address={}\nport={}\nbind-interfaces\nno-resolv\nno-hosts\nlocal=/test/\npid-file=\n{}",
        address.ip(),
        address.port(),
        String::from_iter(members.iter().map(records))
    );
    Server::start(
        &["dnsmasq", "--keep-in-foreground", "--conf-file=conf"],
        &config,
        address,
    )
}

#[test]
fn records_come_go_and_change_places_and_only_the_right_keys_move() {
    let [a, b, c, d] = backends(["a", "b", "c", "d"]);
    for service in [
        format!("dns = 'pool.test:{}'", own_port()),
        "srv = '_p._tcp.test'".to_owned(),
    ] {
        let address = fresh_address();
        let server = dnsmasq(address, &[&a, &b, &c]);
        let daemon = Daemon::start(&format!(
            "dns.nameservers = '{address}'\n{}{BY_LINE}",
            pool([format!("{{ {service} }}")])
        ));
        daemon.log.wait_for("live=3");
        let three = daemon.owners(100);

        drop(server);
        daemon.log.wait_for("keeping the last answer");
        assert_eq!(daemon.owners(100), three);
        let server = dnsmasq(address, &[&c, &d, &b, &a]);
        daemon.log.wait_for("live=4");
        let four = daemon.owners(100);
        assert_only_moved("d", &three, &four);

        drop(server);
        let _server = dnsmasq(address, &[&d, &a, &c]);
        daemon.log.wait_for("removed");
        assert_only_moved("b", &daemon.owners(100), &four);
    }
}
