//! Ringway beside real servers and in Docker. `.ci/system` installs what these need and runs them.

mod compose;
mod dnsmasq;
mod docker;
mod mosquitto;
mod packages;
mod peers;
mod pipes;
mod prometheus;
mod redis;
#[path = "../rig/mod.rs"]
mod rig;
mod route_table;
mod server;
mod web;

use std::process::Command;

/// The output of a command that must succeed.
#[track_caller]
fn output_of(command: &mut Command) -> String {
    let output = command
        .output()
        .unwrap_or_else(|error| panic!("{command:?}: {error}"));
    let [stdout, stderr] =
        [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    assert!(output.status.success(), "{command:?}:\n{stdout}\n{stderr}");
    stdout.trim().to_owned()
}
