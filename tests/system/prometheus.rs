use std::fs::{self, File};
use std::process::Command;

use crate::output_of;
use crate::rig::*;

#[test]
fn promtool_accepts_the_metrics_and_the_manuals_alert_rules() {
    let all = backends(["a", r#"quote" and \ é"#]);
    let daemon = Daemon::start(&format!(
        "route_table.redis = 'redis://{}'\n{ADMIN}{}{BY_LINE}",
        fresh_address(),
        pool(&all)
    ));
    daemon.owners(20);
    let (metrics, file) = (daemon.admin().metrics(), daemon.folder.path().join("input"));
    fs::write(&file, &metrics).unwrap();
    output_of(
        Command::new("promtool")
            .args(["check", "metrics"])
            .stdin(File::open(&file).unwrap()),
    );

    let manual = fs::read_to_string("docs/operating.md").unwrap();
    let rules = manual
        .split("```yaml")
        .nth(1)
        .unwrap()
        .split("```")
        .next()
        .unwrap();
    fs::write(&file, rules).unwrap();
    output_of(Command::new("promtool").args(["check", "rules"]).arg(&file));

    let exported = Vec::from_iter(
        metrics
            .lines()
            .filter_map(|line| line.strip_prefix("# TYPE ringway_")?.split(' ').next()),
    );
    for name in &exported {
        assert!(
            manual.contains(&format!("`{name}`")),
            "{name} is not in the manual"
        );
    }
    for name in rules
        .split(|c: char| !c.is_alphanumeric() && c != '_')
        .filter_map(|word| word.strip_prefix("ringway_"))
    {
        assert!(exported.contains(&name), "{name} is not exported");
    }
}
