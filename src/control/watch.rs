//! Delivers the file whenever it has new content and that content is whole.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::time::{Duration, Instant};
use std::{fs, io, thread};

use tokio::sync::mpsc;

use super::file_events::FileEvents;
use crate::config::{self, Source};

/// For mounts that send no events.
const POLL: Duration = Duration::from_secs(2);

/// Content is stable once it has stayed the same for this long.
const SETTLE: Duration = Duration::from_millis(100);

/// The file's bytes, or why there are none.
type Content = Result<Vec<u8>, (io::ErrorKind, String)>;

pub type Delivery = Result<Source, config::Error>;

pub struct Watch {
    pub deliveries: mpsc::Receiver<Delivery>,
    wake: SyncSender<()>,
    is_forced: Arc<AtomicBool>,
}

struct Reader {
    path: PathBuf,
    events: FileEvents,
    woken: Receiver<()>,
    is_forced: Arc<AtomicBool>,
}

impl Watch {
    /// Also returns the file as it is now.
    pub fn start(path: &Path) -> io::Result<(Self, Delivery)> {
        let (wake, woken) = sync_channel(1);
        let is_forced = Arc::<AtomicBool>::default();
        let mut reader = Reader {
            path: path.to_owned(),
            events: FileEvents::new(std::path::absolute(path)?, wake.clone()),
            woken,
            is_forced: Arc::clone(&is_forced),
        };
        let content = reader.read();
        let first = reader.decode(content.clone());
        let (sender, deliveries) = mpsc::channel(1);
        thread::Builder::new()
            .name("watch".into())
            .spawn(move || reader.run(content, &sender))?;
        Ok((
            Self {
                deliveries,
                wake,
                is_forced,
            },
            first,
        ))
    }

    /// Delivers the file now, even if it is unchanged or open for writing.
    pub fn force(&self) {
        self.is_forced.store(true, Relaxed);
        let _ = self.wake.try_send(());
    }
}

impl Reader {
    fn run(mut self, mut delivered: Content, deliveries: &mpsc::Sender<Delivery>) {
        let mut open_since = None;
        while !deliveries.is_closed() {
            let _ = self.woken.recv_timeout(POLL);
            let content = if self.is_forced.swap(false, Relaxed) {
                self.read()
            } else {
                let content = self.read_stable();
                if content == delivered {
                    continue;
                }
                if self.events.is_being_written() {
                    if open_since.get_or_insert_with(Instant::now).elapsed() >= POLL {
                        crate::log::throttled!(
                            warn,
                            "the file has changed but is still open for writing; close it, or send SIGHUP"
                        );
                    }
                    continue;
                }
                content
            };
            open_since = None;
            delivered = content.clone();
            let _ = deliveries.blocking_send(self.decode(content));
        }
    }

    /// A file that never stops changing is never delivered, except on demand.
    fn read_stable(&mut self) -> Content {
        let mut content = self.read();
        loop {
            thread::sleep(SETTLE);
            let earlier = std::mem::replace(&mut content, self.read());
            if content == earlier || self.is_forced.load(Relaxed) {
                return content;
            }
        }
    }

    fn read(&mut self) -> Content {
        self.events.follow();
        // Opening a named pipe would block for ever.
        let bytes = match fs::metadata(&self.path) {
            Ok(metadata) if !metadata.is_file() => {
                Err(io::Error::other("it is not a regular file"))
            }
            _ => Source::read(&self.path),
        };
        bytes.map_err(|error| (error.kind(), error.to_string()))
    }

    fn decode(&self, content: Content) -> Delivery {
        Source::decode(
            &self.path,
            content.map_err(|(kind, message)| io::Error::new(kind, message)),
        )
    }
}
