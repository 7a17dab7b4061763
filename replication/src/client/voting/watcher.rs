//! Watching a voting keyspace.

use std::collections::VecDeque;
use std::time::Duration;

use quorate_engine::{ErrorKind, Event, Result};

use crate::client::keyspace::SharedKeyspace;
use crate::client::{Client, limits};
use crate::net::block_on;
use quorate_protocol::voting::{Change, Watch};

/// The changes to some keys of a voting keyspace, in commit order.
///
/// A key that several transactions of one round write is given once, with the last value. A watcher
/// that falls too far behind gets one [`Lagged`](ErrorKind::Lagged) error in place of the changes
/// that it missed. It goes on after that, and after [`Unavailable`](ErrorKind::Unavailable); any other
/// error ends it.
pub struct SharedWatcher {
    client: Client,
    /// `None` once an error has ended the watcher.
    watch: Option<Watch>,
    /// Changes that have been fetched, and not yet returned.
    ready: VecDeque<Change>,
}

impl SharedKeyspace {
    /// Watches the keys that start with `prefix`, from now on. Voting keyspaces have watches.
    ///
    /// ```
    #[doc = include_str!("../../example_cluster.txt")]
    /// # client.admin().create_keyspace("house", quorate::Policy::voting())?;
    /// use quorate::Event;
    ///
    /// let house = client.keyspace("house")?;
    /// let mut doors = house.watch_prefix("door/")?;
    /// house.insert("window/attic", "open")?;
    /// house.insert("door/front", "locked")?;
    ///
    /// match doors.next().unwrap()? {
    ///     Event::Insert { key, value } => assert!(key == "door/front" && value == "locked"),
    ///     other => panic!("unexpected: {other:?}"),
    /// }
    /// # Ok::<(), quorate::Error>(())
    /// ```
    pub fn watch_prefix(&self, prefix: impl AsRef<[u8]>) -> Result<SharedWatcher> {
        block_on(self.watch_prefix_async(prefix))
    }

    /// The async form of [`watch_prefix`](Self::watch_prefix).
    pub async fn watch_prefix_async(&self, prefix: impl AsRef<[u8]>) -> Result<SharedWatcher> {
        let handle = self.backend.voting("watching")?.clone();
        let prefix = limits::key(prefix.as_ref())?;
        let watch = self.client.run(async move { handle.watch(prefix).await });
        Ok(SharedWatcher {
            watch: Some(watch.await?),
            client: self.client.clone(),
            ready: VecDeque::new(),
        })
    }
}

impl SharedWatcher {
    /// As `next`, but also returns `None` if no change comes within `timeout`.
    pub fn next_timeout(&mut self, timeout: Duration) -> Option<Result<Event>> {
        block_on(self.next_timeout_async(timeout))
    }

    /// The async form of [`next_timeout`](Self::next_timeout). Dropping it loses no change.
    pub async fn next_timeout_async(&mut self, timeout: Duration) -> Option<Result<Event>> {
        let start = self.client.link.clock().uptime;
        let mut wait = timeout;
        // A copy is polled, and stored together with its changes, so a dropped future loses none.
        while let Some(mut watch) = self.watch.clone().filter(|_| self.ready.is_empty()) {
            let poll = async move { Ok((watch.poll(wait).await, watch)) };
            let changes = self.client.run(poll).await.and_then(|(changes, watch)| {
                self.watch = Some(watch);
                changes
            });
            match changes {
                Ok(changes) => self.ready = changes.into(),
                Err(error) => {
                    let is_transient =
                        matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::Lagged);
                    self.watch.take_if(|_| !is_transient);
                    return Some(Err(error));
                }
            }
            wait = timeout.saturating_sub(self.client.link.clock().uptime - start);
            if wait.is_zero() {
                break;
            }
        }
        let (key, value) = self.ready.pop_front()?;
        let key = key[..].into();
        Some(Ok(match value.map(|value| value[..].into()) {
            Some(value) => Event::Insert { key, value },
            None => Event::Remove { key },
        }))
    }
}

impl Iterator for SharedWatcher {
    type Item = Result<Event>;

    fn next(&mut self) -> Option<Self::Item> {
        self.next_timeout(Duration::MAX)
    }
}
