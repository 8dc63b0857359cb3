//! The file's JSON Schema, for editors. It leaves the rules between settings to the parser.

use serde_json::{Map, Value, json};

use super::ring::{HASHES, SCHEMES};

pub fn schema() -> Value {
    let log = table(
        &[],
        [
            (
                "level",
                "The least important lines to log",
                choice(&["info", "off", "error", "warn", "debug", "trace"]),
            ),
            ("format", "Needs a restart", choice(&["text", "json"])),
            ("connections", "One line for each connection", flag(false)),
            ("keys", "Show keys in logs and events", flag(false)),
        ],
    );
    let admin = table(
        &["listen"],
        [
            ("listen", "IP:PORT", text()),
            ("token_file", "Needed to listen beyond loopback", text()),
        ],
    );
    let route_table = table(
        &["redis"],
        [
            ("redis", "Such as redis://127.0.0.1:6379", text()),
            (
                "prefix",
                "Starts the name of every Redis key and channel",
                or(text(), "ringway"),
            ),
        ],
    );
    let dns = table(
        &[],
        [(
            "nameservers",
            "IP or IP:PORT; the system's by default",
            list(text()),
        )],
    );
    let pools = json!({ "type": "object", "minProperties": 1, "additionalProperties": pool() });
    let mut file = table(
        &["pools"],
        [
            (
                "workers",
                "Threads that carry traffic; needs a restart",
                whole(1, 1024),
            ),
            (
                "shutdown_timeout",
                "How long open connections get after SIGTERM",
                or(duration(), "30s"),
            ),
            (
                "takeover_socket",
                "Where a successor asks for the listeners and connections",
                text(),
            ),
            ("splice", "Move bulk traffic inside the kernel", flag(true)),
            ("log", "Logging, to stderr", log),
            ("admin", "The admin API, metrics and dashboard", admin),
            ("dns", "Name resolution", dns),
            (
                "route_table",
                "Publish which backend holds each connected key",
                route_table,
            ),
            ("pools", "Pools by name", pools),
        ],
    );
    file["$schema"] = "http://json-schema.org/draft-07/schema#".into();
    file["title"] = "balancer.toml".into();
    file
}

fn pool() -> Value {
    let timeouts = table(
        &[],
        [
            ("connect", "For each address dialled", or(duration(), "2s")),
            ("idle", "Silence in both directions", duration()),
            (
                "half_close",
                "Silence after one side's FIN",
                or(duration(), "5m"),
            ),
        ],
    );
    table(
        &["listen", "backends"],
        [
            ("listen", "IP:PORT", list(text())),
            (
                "backends",
                "HOST:PORT, or a table",
                list(json!({ "anyOf": [text(), backend()] })),
            ),
            (
                "when_all_down",
                "Whether to dial backends that are down",
                choice(&["try", "refuse"]),
            ),
            (
                "connect_attempts",
                "Distinct backends to try",
                or(whole(1, 100), 3),
            ),
            (
                "displaced",
                "For connections whose key has a new owner",
                choice(&["keep", "close"]),
            ),
            (
                "displaced_window",
                "Closes are spread over this",
                or(duration(), "30s"),
            ),
            ("max_connections", "Open connections of the pool", count()),
            (
                "max_connections_per_client",
                "Open connections of one client",
                count(),
            ),
            (
                "max_connection_rate_per_client",
                "New connections a second",
                whole(1, 1_000_000),
            ),
            ("allow", "Addresses and networks", list(text())),
            ("deny", "Wins over allow", list(text())),
            (
                "accept_proxy_from",
                "Peers that must send a PROXY header",
                list(text()),
            ),
            (
                "send_proxy",
                "Send a PROXY header to backends",
                json!({ "enum": ["v1", "v2"] }),
            ),
            ("key", "Where a connection's key comes from", key()),
            ("ring", "How keys are placed", ring()),
            ("health", "Checks of the backends", health()),
            ("timeouts", "Of connections", timeouts),
        ],
    )
}

fn backend() -> Value {
    let mut backend = table(
        &[],
        [
            (
                "address",
                "HOST:PORT; one member, whatever it resolves to",
                text(),
            ),
            ("dns", "HOST:PORT; each address is a member", text()),
            ("srv", "A DNS name; each target is a member", text()),
            (
                "name",
                "Keys follow the name; the address by default",
                text(),
            ),
            (
                "id",
                "The server id, for the haproxy scheme",
                whole(1, i32::MAX.unsigned_abs()),
            ),
            (
                "weight",
                "Its share of the keys",
                or(whole(0, u16::MAX.into()), 1),
            ),
            ("drain", "No new connections", flag(false)),
            ("backup", "Used only while no other is up", flag(false)),
            (
                "max_connections",
                "Further ones go to the next candidate",
                count(),
            ),
        ],
    );
    backend["oneOf"] = ["address", "dns", "srv"]
        .map(|name| json!({ "required": [name] }))
        .into();
    backend
}

fn key() -> Value {
    table(
        &[],
        [
            (
                "from",
                "The source",
                choice(&[
                    "client_ip",
                    "first_line",
                    "http_header",
                    "tls_sni",
                    "mqtt_client_id",
                ]),
            ),
            (
                "ipv4_prefix",
                "Hash the network, not the host",
                or(whole(0, 32), 32),
            ),
            (
                "ipv6_prefix",
                "Hash the network, not the host",
                or(whole(0, 128), 128),
            ),
            ("prefix", "first_line: the line must start so", text()),
            (
                "fields",
                "first_line: which fields, from 1",
                list(whole(1, 1024)),
            ),
            ("strip", "first_line: do not pass the line on", flag(false)),
            ("header", "http_header: its name", text()),
            ("timeout", "For the whole key", or(duration(), "5s")),
            (
                "max_bytes",
                "How far to read for it",
                or(text_or_number(), "16KiB"),
            ),
            (
                "missing",
                "What to do without a key",
                choice(&["client_ip", "refuse"]),
            ),
        ],
    )
}

fn ring() -> Value {
    let schemes: Vec<&str> = SCHEMES.iter().map(|scheme| scheme.0).collect();
    let hashes: Vec<&str> = HASHES.iter().map(|hash| hash.0).collect();
    table(
        &[],
        [
            ("scheme", "The placement", choice(&schemes)),
            (
                "virtual_nodes",
                "Points for each unit of weight",
                whole(1, 1_000_000),
            ),
            (
                "hash",
                "custom: for points and keys",
                json!({ "enum": hashes }),
            ),
            (
                "point",
                "custom: the text of a point",
                or(text(), "{name}#{i}"),
            ),
            (
                "shards",
                "shards: how many",
                or(whole(1, crate::ring::MAX_SHARDS), 16_384),
            ),
            (
                "pins",
                "shards: ranges by backend",
                json!({ "type": "object", "additionalProperties": list(text_or_number()) }),
            ),
            (
                "max_load",
                "The multiple of its share at which a backend spills",
                json!({ "type": "number", "minimum": 1, "maximum": 1000 }),
            ),
            (
                "max_load_floor",
                "No backend spills below this many connections",
                or(whole(0, u32::MAX), 16),
            ),
            (
                "slow_start",
                "How long a backend that joins takes to get its keys",
                duration(),
            ),
            (
                "adaptive",
                "Shed keys from a backend that stays overloaded",
                flag(false),
            ),
        ],
    )
}

fn health() -> Value {
    table(
        &[],
        [
            (
                "check",
                "The kind of probe",
                choice(&["tcp", "http", "send_expect", "none"]),
            ),
            ("interval", "Between probes", or(duration(), "2s")),
            ("timeout", "For each address probed", or(duration(), "1s")),
            (
                "rise",
                "Passes that bring a backend back",
                or(whole(1, 1_000_000), 2),
            ),
            (
                "fall",
                "Failed probes or dials that take it out",
                or(whole(1, 1_000_000), 3),
            ),
            (
                "port",
                "The backend's by default",
                whole(1, u16::MAX.into()),
            ),
            ("path", "http: 2xx and 3xx pass", or(text(), "/")),
            ("send", "send_expect: the question", text()),
            ("expect", "send_expect: the reply contains it", text()),
        ],
    )
}

/// Each setting is its name, its description and its kind.
fn table<const N: usize>(required: &[&str], settings: [(&str, &str, Value); N]) -> Value {
    let property = |(name, description, mut kind): (&str, &str, Value)| {
        kind["description"] = description.into();
        (name.to_owned(), kind)
    };
    let properties: Map<String, Value> = settings.into_iter().map(property).collect();
    json!({ "type": "object", "properties": properties, "required": required, "additionalProperties": false })
}

fn or(mut kind: Value, default: impl Into<Value>) -> Value {
    kind["default"] = default.into();
    kind
}

/// The first is the default.
fn choice(words: &[&str]) -> Value {
    or(json!({ "enum": words }), words[0])
}

/// One item may stand for a list of one.
fn list(item: Value) -> Value {
    json!({ "anyOf": [{ "type": "array", "items": item }, item] })
}

fn whole(least: u32, most: u32) -> Value {
    json!({ "type": "integer", "minimum": least, "maximum": most })
}

fn count() -> Value {
    whole(1, u32::MAX)
}

fn flag(default: bool) -> Value {
    or(json!({ "type": "boolean" }), default)
}

fn text() -> Value {
    json!({ "type": "string" })
}

fn text_or_number() -> Value {
    json!({ "type": ["string", "integer"] })
}

fn duration() -> Value {
    json!({ "type": "string", "pattern": r"^\s*\d", "examples": ["500ms", "30s", "5m"] })
}
