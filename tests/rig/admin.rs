use std::io::Read;
use std::net::SocketAddr;

use serde_json::Value;

use super::{Client, Daemon, Lines, address_in};

pub const ADMIN: &str = "admin.listen = '127.0.0.1:0'\n";

/// A daemon's admin port. HTTP/1.0 keeps chunks out of the answers.
#[derive(Clone, Copy)]
pub struct Admin(pub SocketAddr);

#[derive(Debug)]
pub struct Answer {
    pub status: u16,
    pub head: String,
    pub body: String,
}

impl Daemon {
    /// Once for each time that the port is announced.
    pub fn admin(&self) -> Admin {
        Admin(address_in(&self.log.wait_for("admin API and dashboard")))
    }
}

impl Admin {
    /// `request` is a method and a path.
    pub fn ask(self, request: &str, headers: &[&str], body: &str) -> Answer {
        let mut text = String::new();
        self.send(request, headers, body)
            .0
            .read_to_string(&mut text)
            .unwrap();
        let (head, body) = text.split_once("\r\n\r\n").unwrap();
        Answer {
            status: head[9..12].parse().unwrap(),
            head: head.to_owned(),
            body: body.to_owned(),
        }
    }

    pub fn send(self, request: &str, headers: &[&str], body: &str) -> Client {
        let mut client = Client::connect(self.0);
        let headers: String = headers
            .iter()
            .map(|header| format!("{header}\r\n"))
            .collect();
        client.send(format!(
            "{request} HTTP/1.0\r\n{headers}Content-Length: {}\r\n\r\n{body}",
            body.len()
        ));
        client
    }

    pub fn status_of(self, request: &str, headers: &[&str]) -> u16 {
        self.ask(request, headers, "").status
    }

    #[track_caller]
    pub fn get(self, route: &str) -> Value {
        self.ask(&format!("GET /api/v1/{route}"), &[], "").json(200)
    }

    #[track_caller]
    pub fn post(self, route: &str, body: &str) -> Value {
        self.ask(&format!("POST /api/v1/{route}"), &[], body)
            .json(200)
    }

    pub fn metrics(self) -> String {
        self.ask("GET /metrics", &[], "").body
    }

    /// The sum of the series of `ringway_NAME` whose labels have the text `labels`.
    #[track_caller]
    pub fn metric(self, name: &str, labels: &str) -> f64 {
        let (metrics, name) = (self.metrics(), format!("ringway_{name}"));
        let series = metrics
            .lines()
            .filter(|line| line.split(['{', ' ']).next() == Some(&name) && line.contains(labels));
        let values = series.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap());
        values
            .reduce(|a, b| a + b)
            .unwrap_or_else(|| panic!("no {name} with {labels} in\n{metrics}"))
    }

    /// Returns once the subscription is in force.
    pub fn subscribe(self, query: &str) -> Lines {
        let stream = self.send(&format!("GET /api/v1/events?{query}"), &[], "").0;
        stream.set_read_timeout(None).unwrap();
        let lines = Lines::of(stream);
        lines.wait_for("subscribed");
        lines
    }

    /// Runs a command against this port.
    pub fn command(self, files: &[(&str, &[u8])], arguments: &[&str]) -> super::Ran {
        super::run_in(
            files,
            &[arguments, &["--admin", &self.0.to_string()]].concat(),
            b"",
        )
    }
}

impl Answer {
    #[track_caller]
    pub fn json(&self, status: u16) -> Value {
        assert_eq!(self.status, status, "{self:?}");
        assert!(self.head.contains("application/json"), "{self:?}");
        serde_json::from_str(&self.body).unwrap()
    }

    #[track_caller]
    pub fn assert_error(&self, status: u16, text: &str) {
        assert!(
            self.json(status)["error"].as_str().unwrap().contains(text),
            "{self:?}"
        );
    }
}

impl Lines {
    /// The next server-sent event that has `text`.
    #[track_caller]
    pub fn event(&self, text: &str) -> Value {
        serde_json::from_str(self.wait_for(text).strip_prefix("data: ").unwrap()).unwrap()
    }
}
