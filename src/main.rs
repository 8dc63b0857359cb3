//! The `ringway` command.

/// Tokio aligns tasks and sockets to 128 bytes, and glibc wastes as much again on each.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    ringway::main()
}
