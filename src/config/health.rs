use std::time::Duration;

use super::Problem;
use super::value::{DAY, HOUR, MILLISECOND, Table, Value};

const COMMON_SETTINGS: &[&str] = &["interval", "timeout", "rise", "fall", "port"];
const MAX_TEXT_BYTES: usize = 4096;

#[derive(Debug, PartialEq, Eq)]
pub struct HealthCheck {
    pub question: Question,
    pub port: Option<u16>,
    pub interval: Duration,
    pub timeout: Duration,
    pub rise: u32,
    pub fall: u32,
}

/// What a probe asks once it is connected.
#[derive(Debug, PartialEq, Eq)]
pub enum Question {
    Nothing,
    Http { path: String },
    SendExpect { send: String, expect: String },
}

impl HealthCheck {
    pub(super) fn read(pool: Table<'_>) -> Result<Option<Self>, Problem> {
        let health = pool.table(
            "health",
            &[&["check", "path", "send", "expect"], COMMON_SETTINGS].concat(),
        )?;
        let check = health.variant(
            "check",
            &[
                ("tcp", COMMON_SETTINGS),
                ("http", &[&["path"], COMMON_SETTINGS].concat()),
                (
                    "send_expect",
                    &[&["send", "expect"], COMMON_SETTINGS].concat(),
                ),
                ("none", &[]),
            ],
        )?;
        let question = match check {
            "tcp" => Question::Nothing,
            "http" => Question::Http {
                path: health.or("path", "/".to_owned(), path)?,
            },
            "send_expect" => Question::SendExpect {
                send: health.or("send", String::new(), text)?,
                expect: text(health.require("expect", r#""+PONG""#)?)?,
            },
            _ => return Ok(None),
        };
        let seconds = Duration::from_secs;
        Ok(Some(Self {
            question,
            port: health.optional("port", |value| value.number(1..=u16::MAX))?,
            interval: health.or("interval", seconds(2), |value| {
                value.duration(MILLISECOND..=DAY)
            })?,
            timeout: health.or("timeout", seconds(1), |value| {
                value.duration(MILLISECOND..=HOUR)
            })?,
            rise: health.or("rise", 2, |value| value.number(1..=1_000_000))?,
            fall: health.or("fall", 3, |value| value.number(1..=1_000_000))?,
        }))
    }
}

fn text(value: Value<'_>) -> Result<String, Problem> {
    let what = format!("text in quotes, 1 to {MAX_TEXT_BYTES} bytes long");
    let text = Some(value.text(&what)?).filter(|text| (1..=MAX_TEXT_BYTES).contains(&text.len()));
    text.map(str::to_owned).ok_or_else(|| value.must_be(what))
}

fn path(value: Value<'_>) -> Result<String, Problem> {
    let path = text(value)?;
    if !path.starts_with('/') || !path.bytes().all(|byte| byte.is_ascii_graphic()) {
        return Err(
            value.must_be(r#"a path such as "/healthz", with spaces and the like percent-encoded"#)
        );
    }
    Ok(path)
}
