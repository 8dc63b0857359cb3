//! Ringway is a sticky layer-4 TCP load balancer. This library offers its [`ring`], so that other
//! programs can work out where the daemon sends a key.

#![deny(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

pub mod ring;

mod admin;
mod cli;
mod config;
mod control;
mod discovery;
mod feed;
mod health;
mod key;
mod log;
mod plan;
mod pool;
mod proxy;
mod relay;
mod route_table;
mod text;

#[doc(hidden)]
pub use cli::main;
