//! Keys from TLS, MQTT and HTTP.

use crate::rig::*;

fn sized(width: usize, body: &[u8]) -> Vec<u8> {
    [&(body.len() as u64).to_be_bytes()[8 - width..], body].concat()
}

/// The name comes after a post-quantum key share, in the third of three records.
fn tls(name: &str) -> Vec<u8> {
    let names = sized(2, &[vec![0], sized(2, name.as_bytes())].concat());
    let extensions = [
        vec![0, 51],
        sized(2, &noise(1, 2000)),
        vec![0, 0],
        sized(2, &names),
    ];
    let hello = [
        vec![3; 34],
        vec![0, 0, 2, 0x13, 1, 1, 0],
        sized(2, &extensions.concat()),
    ];
    let handshake = [vec![1], sized(3, &hello.concat())].concat();
    handshake
        .chunks(900)
        .flat_map(|part| [vec![22, 3, 1], sized(2, part)].concat())
        .collect()
}

fn mqtt(id: &str) -> Vec<u8> {
    let session_expiry = [0x11, 0, 0, 0, 9];
    let body = [
        b"\0\x04MQTT\x05\x80\0\x3c".to_vec(),
        sized(1, &session_expiry),
        sized(2, id.as_bytes()),
        sized(2, &[b'u'; 200]),
    ]
    .concat();
    [
        vec![0x10, body.len() as u8 | 0x80, (body.len() >> 7) as u8],
        body,
    ]
    .concat()
}

fn http(user: &str) -> Vec<u8> {
    format!("GET / HTTP/1.1\r\nHost: a\r\nx-user: {user}\r\n\r\n").into()
}

fn line(key: &str) -> Vec<u8> {
    format!("K:{key}\n").into()
}

type Protocol = (&'static str, fn(&str) -> Vec<u8>);

const PROTOCOLS: [Protocol; 4] = [
    ("from = 'tls_sni'", tls),
    ("from = 'mqtt_client_id'", mqtt),
    ("from = 'http_header', header = 'X-User'", http),
    ("from = 'first_line', prefix = 'K:'", line),
];

#[test]
fn every_source_routes_by_its_key_and_passes_its_bytes_on_with_or_without_a_proxy_header() {
    let backends = backends(["a", "b", "c", "d", "e"]);
    for (settings, opening) in PROTOCOLS {
        let config = format!(
            "{}accept_proxy_from = '127.0.0.2'\nkey = {{ {settings}, timeout = '1h' }}",
            pool(&backends)
        );
        let daemon = Daemon::start(&config);
        for (number, (key, owner)) in keys(24)
            .iter()
            .zip(predicted(&config, &[], &keys(24)))
            .enumerate()
        {
            let (host, header): (u8, &[u8]) = if number % 2 == 0 {
                (1, b"")
            } else {
                (2, b"PROXY UNKNOWN\r\n")
            };
            let payload = [opening(key), noise(0, 20_000)].concat();
            let (bytes, cut) = (
                [header, &payload].concat(),
                opening(key).len() * number / 23,
            );
            let mut client = Client::connect_from([127, 0, 0, host].into(), daemon.address);
            client.send(&bytes[..cut]);
            eventually("it is read", || {
                KernelSocket::opposite(&client).is_some_and(|socket| socket.unread == 0)
            });
            client.send(&bytes[cut..]);
            client.finish();
            assert_eq!(client.line(), owner, "{settings}, cut at {cut}");
            client.assert_rest(&payload, Ending::Fin);
        }
    }
}

#[test]
fn other_bytes_and_empty_keys_are_missing_at_once() {
    let [a] = backends(["a"]);
    for (settings, opening) in PROTOCOLS {
        let daemon = Daemon::start(&format!(
            "{}key = {{ {settings}, timeout = '1h', missing = 'refuse' }}",
            pool([&a])
        ));
        for bytes in [vec![0], opening("")] {
            let mut client = daemon.connect();
            client.send(bytes);
            client.assert_rest(b"", Ending::Reset);
        }
    }
}

#[test]
fn letter_case_in_a_server_name_matters_only_to_the_copied_schemes() {
    let backends = backends(["a", "b", "c", "d", "e"]);
    let shouted = Vec::from_iter(keys(20).iter().map(|key| key.to_uppercase()));
    for (scheme, matters) in [("md5", false), ("shards", false), ("nginx", true)] {
        let config = format!(
            "{}key.from = 'tls_sni'\nring.scheme = '{scheme}'",
            pool(&backends)
        );
        let daemon = Daemon::start(&config);
        let ask = |name: &String| {
            let mut client = daemon.connect();
            client.send(tls(name));
            client.line()
        };
        let owners = Vec::from_iter(shouted.iter().map(ask));
        assert_eq!(owners, predicted(&config, &[], &shouted));
        assert_eq!(
            owners != predicted(&config, &[], &keys(20)),
            matters,
            "{scheme}"
        );
    }
}

#[test]
fn the_first_line_example_keeps_a_room_together() {
    let backends = backends(["game-1", "game-2", "game-3"]);
    let config = example(
        "first-line",
        backends.each_ref().map(|backend| backend.address),
    );
    let daemon = Daemon::start(&config);
    for (room, owner) in keys(5).iter().zip(predicted(&config, &[], &keys(5))) {
        assert!(
            ["ann", "bo"]
                .iter()
                .all(|player| daemon.owner_of(&format!("JOIN {room} {player}")) == owner)
        );
    }
}
