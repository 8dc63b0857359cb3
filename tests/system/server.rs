//! Other people's servers, on loopback.

use std::fs;
use std::net::{SocketAddr, TcpStream};
use std::process::{Command, Stdio};

use tempfile::TempDir;

use crate::rig::*;

pub struct Server {
    _process: Process,
    _folder: TempDir,
}

impl Server {
    /// Runs a command in a folder whose file `conf` is `config`, until `address` accepts.
    pub fn start(command: &[&str], config: &str, address: SocketAddr) -> Self {
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("conf"), config).unwrap();
        let child = Command::new(command[0])
            .args(&command[1..])
            .current_dir(&folder)
            .stdout(Stdio::null())
            .spawn();
        let mut process = Process(child.unwrap_or_else(|error| panic!("{command:?}: {error}")));
        eventually("the server listens", || {
            assert_eq!(process.0.try_wait().unwrap(), None, "{command:?}");
            TcpStream::connect(address).is_ok()
        });
        Self {
            _process: process,
            _folder: folder,
        }
    }

    /// `blocks` follow the `events` block.
    pub fn nginx(blocks: &str, address: SocketAddr) -> Self {
        let config = format!(
            "load_module /usr/lib/nginx/modules/ngx_stream_module.so;
             daemon off; master_process off; pid pid; error_log log; events {{}} {blocks}"
        );
        Self::start(
            &["nginx", "-p", ".", "-e", "log", "-c", "conf"],
            &config,
            address,
        )
    }

    /// `settings` are those of one `listen` section.
    pub fn haproxy(settings: &str, address: SocketAddr) -> Self {
        let config = format!(
            "global\n maxconn 1000\nlisten main\n bind {address}\n mode tcp
             timeout connect 30s\n timeout client 30s\n timeout server 30s\n{settings}\n"
        );
        Self::start(&["haproxy", "-db", "-f", "conf"], &config, address)
    }
}
