use serde_json::{Map, Value};

use crate::rig::*;

/// What the parser offers in place of a word that it does not know.
fn offered(config: &str) -> Vec<String> {
    let error = run_on(config, &["check"]).stderr;
    let (_, words) = error
        .lines()
        .next()
        .unwrap()
        .split_once("use one of: ")
        .expect(&error);
    let mut words: Vec<String> = words.split(", ").map(str::to_owned).collect();
    words.sort();
    words
}

/// `place` makes a file with a setting in this table. Returns how many settings were compared.
fn compare(settings: &Map<String, Value>, place: &dyn Fn(&str) -> String) -> usize {
    assert_eq!(
        offered(&place("zzzzzzzz = 1")),
        Vec::from_iter(settings.keys().cloned())
    );
    let mut compared = settings.len();
    for (name, setting) in settings {
        if let Some(inner) = setting["properties"].as_object() {
            compared += compare(inner, &|line| place(&format!("{name}.{line}")));
        }
        if let Some(mut words) = serde_json::from_value::<Vec<String>>(setting["enum"].clone())
            .ok()
            .filter(|_| !["hash", "missing"].contains(&&**name))
        {
            words.sort();
            assert_eq!(offered(&place(&format!("{name} = 'zzzzzzzz'"))), words);
        }
    }
    compared
}

#[test]
fn the_schema_has_the_settings_and_words_that_the_parser_has() {
    let schema: Value = serde_json::from_str(&run_on("", &["schema"]).stdout).unwrap();
    let of_pool = &schema["properties"]["pools"]["additionalProperties"]["properties"];
    let of_backend = &of_pool["backends"]["anyOf"][1]["anyOf"][1]["properties"];
    let plain = pool(["'127.0.0.1:1'"]);
    let compared = compare(schema["properties"].as_object().unwrap(), &|line| {
        format!("{line}\n{plain}")
    }) + compare(of_pool.as_object().unwrap(), &|line| {
        format!("{plain}{line}")
    }) + compare(of_backend.as_object().unwrap(), &|line| {
        pool([entry("a", "127.0.0.1:1", line)])
    });
    assert!(compared > 70, "{compared}");
}

#[test]
fn completions_know_the_commands() {
    for shell in ["bash", "zsh", "fish"] {
        let script = run_on("", &["completions", shell]).stdout;
        assert!(
            script.contains("drain") && script.contains("max-moved"),
            "{shell}"
        );
    }
}
