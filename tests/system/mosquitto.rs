use std::collections::HashSet;
use std::net::SocketAddr;
use std::process::Command;

use crate::output_of;
use crate::rig::*;
use crate::server::Server;

fn client(tool: &str, address: SocketAddr, options: &str) -> String {
    let place = format!(
        "30 {tool} -h {} -p {} -q 1 {options}",
        address.ip(),
        address.port()
    );
    output_of(Command::new("timeout").args(place.split(' ')))
}

#[test]
fn a_persistent_session_is_found_again_in_every_version() {
    let addresses = [(); 3].map(|()| fresh_address());
    let _brokers = addresses.map(|address| {
        let config = format!(
            "listener {} {}\nallow_anonymous true\nlog_dest none\nuser root\n",
            address.port(),
            address.ip()
        );
        Server::start(&["mosquitto", "-c", "conf"], &config, address)
    });
    let config = example("mqtt", addresses);
    let daemon = Daemon::start(&config);
    for version in ["31", "311", "5"] {
        let devices = Vec::from_iter((0..9).map(|number| format!("device-{version}-{number}")));
        let owners = predicted(&config, &[], &devices);
        assert!(HashSet::<_>::from_iter(&owners).len() > 1);
        for (device, owner) in devices.iter().zip(owners) {
            let session = format!("-V {version} -i {device} -c -t {device}");
            client(
                "mosquitto_sub",
                daemon.address,
                &format!("{session} -A 127.9.0.1 -E"),
            );
            // The brokers are not bridged, so only the one with the session queues this.
            client(
                "mosquitto_pub",
                daemon.address,
                &format!(
                    "-V {version} -i {} -t {device} -m hello",
                    key_of(&config, &owner)
                ),
            );
            assert_eq!(
                client(
                    "mosquitto_sub",
                    daemon.address,
                    &format!("{session} -A 127.9.0.2 -C 1")
                ),
                "hello"
            );
        }
    }
}
