//! A policy as the user states it. Nothing is checked until [`Policy::check`].

use serde::{Deserialize, Serialize};

use super::{Consistency, Layout, Spread};

/// How a replicated keyspace is stored and what it survives.
///
/// The default is whole copies on every member, under the smallest safe quorums.
///
/// ```
/// use quorate_protocol::policy::{Layout, Policy, Spread};
///
/// let policy = Policy::quorum().layout(Layout::Dispersed(3));
/// let checked = policy.check(5)?;
/// assert_eq!((checked.read(), checked.write(), checked.secret()), (3, 3, Some(3)));
///
/// let refusal = policy.spread(Spread::Direct).read(3).write(3).check(5).unwrap_err();
/// assert!(refusal.to_string().contains("r + w ≥ n + k + b"));
/// # Ok::<(), quorate_engine::Error>(())
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[must_use]
pub struct Policy {
    pub(super) consistency: Consistency,
    pub(super) node_names: Option<Vec<String>>,
    pub(super) layout: Layout,
    pub(super) spread: Spread,
    pub(super) read: Option<usize>,
    pub(super) write: Option<usize>,
    pub(super) faulty: usize,
    pub(super) untrusted_writers: bool,
    pub(super) secret: Option<usize>,
    pub(super) write_secret: Option<usize>,
    pub(super) counter: bool,
}

impl Policy {
    /// A policy of this consistency, with every other choice at its default.
    pub fn new(consistency: Consistency) -> Self {
        Self {
            consistency,
            ..Self::default()
        }
    }

    /// A policy of [`Consistency::Quorum`].
    pub fn quorum() -> Self {
        Self::new(Consistency::Quorum)
    }

    /// A policy of [`Consistency::Voting`].
    pub fn voting() -> Self {
        Self::new(Consistency::Voting)
    }

    /// A policy of [`Consistency::Monotonic`].
    pub fn monotonic() -> Self {
        Self::new(Consistency::Monotonic)
    }

    /// A policy of [`Consistency::Causal`].
    pub fn causal() -> Self {
        Self::new(Consistency::Causal)
    }

    /// Stores the keyspace on these members instead of all. Not for voting keyspaces.
    pub fn on(mut self, names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.node_names = Some(names.into_iter().map(Into::into).collect());
        self
    }

    /// Sets what each node of a quorum keyspace stores.
    pub fn layout(mut self, layout: Layout) -> Self {
        self.layout = layout;
        self
    }

    /// Sets how a write reaches the nodes of a quorum keyspace.
    pub fn spread(mut self, spread: Spread) -> Self {
        self.spread = spread;
        self
    }

    /// Sets how many nodes a read of a quorum keyspace must hear from.
    pub fn read(mut self, nodes: usize) -> Self {
        self.read = Some(nodes);
        self
    }

    /// Sets how many nodes must store a write to a quorum keyspace.
    pub fn write(mut self, nodes: usize) -> Self {
        self.write = Some(nodes);
        self
    }

    /// Keeps answers right while up to this many nodes are Byzantine: they alter, replay or
    /// withhold data.
    pub fn faulty(mut self, nodes: usize) -> Self {
        self.faulty = nodes;
        self
    }

    /// Keeps a monotonic or causal keyspace's promise even if some writers lie.
    pub fn untrusted_writers(mut self, untrusted: bool) -> Self {
        self.untrusted_writers = untrusted;
        self
    }

    /// Encrypts values in the client, under a key that `threshold` nodes' shares rebuild.
    ///
    /// [`Layout::Dispersed`] is secret by default, with `m` as its threshold; 0 turns that off.
    pub fn secret(mut self, threshold: usize) -> Self {
        self.secret = Some(threshold);
        self
    }

    /// Encrypts under a key pair whose writing half `threshold` nodes' shares rebuild, so that a
    /// client without the right to read can add data that it cannot decrypt.
    ///
    /// The reading half has the threshold of [`secret`](Self::secret), a majority by default.
    pub fn write_secret(mut self, threshold: usize) -> Self {
        self.write_secret = Some(threshold);
        self
    }

    /// Makes every key of a quorum keyspace a counter, which is added to instead of written.
    pub fn counter(mut self, counter: bool) -> Self {
        self.counter = counter;
        self
    }

    /// The members given to [`on`](Self::on), if any were.
    pub fn node_names(&self) -> Option<&[String]> {
        self.node_names.as_deref()
    }
}
