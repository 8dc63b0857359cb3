//! The offline commands and the library. Nothing here listens or dials.

mod check;
mod recorded;
#[path = "../rig/mod.rs"]
mod rig;
mod ring;
mod route;
