use std::os::fd::OwnedFd;
use std::thread;

use rustix::pipe::{PipeFlags, fcntl_getpipe_size, fcntl_setpipe_size, pipe_with};
use rustix::process::Uid;
use rustix::thread::set_thread_uid;

use crate::rig::*;

/// Belongs to no account, so using up its pipes harms nothing else.
const USER: u32 = 61_234;

/// Opens pipes as `USER` until the kernel hands out shrunken ones.
fn use_up_pipe_budget() -> Vec<(OwnedFd, OwnedFd)> {
    set_thread_uid(Uid::from_raw(USER)).unwrap();
    let mut pipes = Vec::new();
    for _ in 0..2000 {
        let (read, write) = pipe_with(PipeFlags::CLOEXEC).unwrap();
        if fcntl_getpipe_size(&write).unwrap() < 65_536 {
            return pipes;
        }
        let _ = fcntl_setpipe_size(&write, 1 << 20);
        pipes.push((read, write));
    }
    panic!("fs.pipe-user-pages-soft is off or very large");
}

#[test]
fn a_user_whose_pipe_budget_is_spent_copies_instead() {
    let _pipes = thread::spawn(use_up_pipe_budget).join().unwrap();
    let [a] = backends(["a"]);
    // The build folder may be closed to other users, so the daemon runs from a copy.
    let script = format!(
        "cp {BINARY} . && chmod -R a+rX . && exec setpriv --reuid {USER} --regid {USER} --clear-groups ./ringway run"
    );
    let daemon = Daemon::start_after(&script, &pool([&a]));

    let (mut client, bulk) = (daemon.connect(), noise(0, 16 << 20));
    assert_eq!(client.line(), "a");
    let mut sender = client.twin();
    thread::scope(|scope| {
        scope.spawn(|| sender.send(&bulk));
        assert!(client.take(bulk.len()) == bulk);
    });
    daemon.log.wait_for("so they were copied total=");
    assert_eq!(daemon.process.pipes(), 0);
}
