//! Hands items to subscribers through bounded queues. One that falls behind is told how many it
//! missed, and the sender never waits.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use arc_swap::ArcSwap;
use tokio::sync::mpsc;

pub struct Feed<T>(ArcSwap<Vec<Arc<Tap<T>>>>);

struct Tap<T> {
    queue: mpsc::Sender<Fed<T>>,
    missed: AtomicU64,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Fed<T> {
    Item(T),
    Missed(u64),
}

pub struct Subscription<T> {
    feed: Arc<Feed<T>>,
    tap: Arc<Tap<T>>,
    queue: mpsc::Receiver<Fed<T>>,
}

impl<T> Default for Feed<T> {
    fn default() -> Self {
        Self(ArcSwap::default())
    }
}

impl<T: Clone> Feed<T> {
    pub fn subscribe(self: &Arc<Self>, capacity: usize) -> Subscription<T> {
        let (sender, queue) = mpsc::channel(capacity);
        let tap = Arc::new(Tap {
            queue: sender,
            missed: 0.into(),
        });
        self.0.rcu(|taps| [&taps[..], &[Arc::clone(&tap)]].concat());
        Subscription {
            feed: Arc::clone(self),
            tap,
            queue,
        }
    }

    /// `make` is not called while there is no subscriber.
    pub fn emit(&self, make: impl FnOnce() -> Option<T>) {
        let taps = self.0.load();
        if !taps.is_empty()
            && let Some(item) = make()
        {
            taps.iter().for_each(|tap| tap.offer(item.clone()));
        }
    }
}

impl<T> Tap<T> {
    fn offer(&self, item: T) {
        let missed = self.missed.swap(0, Relaxed);
        if missed > 0 && self.queue.try_send(Fed::Missed(missed)).is_err() {
            self.missed.fetch_add(missed + 1, Relaxed);
        } else if self.queue.try_send(Fed::Item(item)).is_err() {
            self.missed.fetch_add(1, Relaxed);
        }
    }
}

impl<T> Subscription<T> {
    pub fn try_next(&mut self) -> Option<Fed<T>> {
        self.queue.try_recv().ok().or_else(|| {
            let missed = self.tap.missed.swap(0, Relaxed);
            (missed > 0).then_some(Fed::Missed(missed))
        })
    }

    pub async fn next(&mut self) -> Fed<T> {
        match self.try_next() {
            Some(next) => next,
            // Our own tap holds a sender, so the queue never closes.
            None => self.queue.recv().await.unwrap_or(Fed::Missed(0)),
        }
    }
}

impl<T> Drop for Subscription<T> {
    fn drop(&mut self) {
        let is_other = |tap: &&Arc<Tap<T>>| !Arc::ptr_eq(tap, &self.tap);
        self.feed
            .0
            .rcu(|taps| Vec::from_iter(taps.iter().filter(is_other).cloned()));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_gap_is_reported_where_it_is() {
        let feed = Arc::<Feed<u8>>::default();
        let mut slow = feed.subscribe(2);
        let mut take = || Vec::from_iter(std::iter::from_fn(|| slow.try_next()).take(2));
        (0..5).for_each(|item| feed.emit(|| Some(item)));
        assert_eq!(take(), [Fed::Item(0), Fed::Item(1)]);
        (5..7).for_each(|item| feed.emit(|| Some(item)));
        assert_eq!(take(), [Fed::Missed(3), Fed::Item(5)]);
        assert_eq!(take(), [Fed::Missed(1)]);
        drop(slow);
        feed.emit(|| unreachable!());
    }
}
