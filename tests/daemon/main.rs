//! The daemon, from outside. These tests need Linux for `/proc` and for all of 127.0.0.0/8.

#![cfg(target_os = "linux")]

mod demo;
mod displaced;
mod health;
mod keys;
mod load;
mod logs;
mod names;
mod relay;
mod reload;
mod resources;
#[path = "../rig/mod.rs"]
mod rig;
mod shutdown;
mod watch;
