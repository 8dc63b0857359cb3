#![no_main]

use ringway_fuzz::key::{Case, Source};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    ringway_fuzz::check(&Source::TlsSni(Case::Lowered), bytes);
});
