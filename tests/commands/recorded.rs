//! The files in `tests/routes` freeze placement. If one fails, fix the code and never the file.

use std::fs;

use serde::Deserialize;
use serde_json::{Map, Value};

use crate::rig::*;

type Table = Map<String, Value>;

#[derive(Deserialize)]
struct Recording {
    ring: Table,
    backends: Vec<Table>,
    #[serde(default)]
    down: Vec<String>,
    key_kind: String,
    routes: Vec<(String, String)>,
}

/// JSON's strings, numbers and lists are TOML's too.
fn inline(table: &Table) -> String {
    let setting = |(name, value): (&String, &Value)| match value {
        Value::Object(table) => format!("{name} = {}", inline(table)),
        _ => format!("{name} = {value}"),
    };
    format!(
        "{{ {} }}",
        Vec::from_iter(table.iter().map(setting)).join(", ")
    )
}

impl Recording {
    /// Backends are TCP, so one that nginx reached by a Unix socket keeps that text as its name.
    fn name_unix_sockets(&mut self) {
        for (port, backend) in (1..).zip(&mut self.backends) {
            let socket = backend["address"].as_str().unwrap().to_owned();
            if socket.starts_with("unix:") {
                let address = format!("127.0.0.1:{port}");
                for (_, owner) in self.routes.iter_mut().filter(|(_, owner)| *owner == socket) {
                    owner.clone_from(&address);
                }
                backend.extend([
                    ("name".into(), socket.into()),
                    ("address".into(), address.into()),
                ]);
            }
        }
    }

    fn replay(&self) -> Vec<(String, String)> {
        let key = if self.key_kind == "text" { BY_LINE } else { "" };
        let config = format!(
            "{}{key}ring = {}",
            pool(self.backends.iter().map(inline)),
            inline(&self.ring)
        );
        let mut arguments = vec!["route"];
        for backend in self
            .backends
            .iter()
            .filter(|backend| self.down.iter().any(|down| backend["address"] == **down))
        {
            arguments.extend([
                "--down",
                backend
                    .get("name")
                    .unwrap_or(&backend["address"])
                    .as_str()
                    .unwrap(),
            ]);
        }
        arguments.push("--");
        arguments.extend(self.routes.iter().map(|(key, _)| key.as_str()));
        let ran = run_on(config, &arguments);
        assert_eq!(ran.stderr, "");
        let columns = ran
            .stdout
            .lines()
            .map(|line| line.split('\t').collect::<Vec<_>>());
        columns
            .map(|columns| (columns[0].to_owned(), columns[2].to_owned()))
            .collect()
    }
}

#[test]
fn every_recorded_route_holds() {
    let files: Vec<_> = fs::read_dir("tests/routes")
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .collect();
    assert!(!files.is_empty());
    for file in files {
        let mut recording: Recording = serde_json::from_slice(&fs::read(&file).unwrap()).unwrap();
        recording.name_unix_sockets();
        let routes = recording.replay();
        assert_eq!(routes.len(), recording.routes.len(), "{file:?}");
        for (route, recorded) in routes.iter().zip(&recording.routes) {
            assert_eq!(route, recorded, "{file:?}");
        }
    }
}
