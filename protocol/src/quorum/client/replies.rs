//! The replies of one fanout, in the form that the quorum rules take.

use crate::ids::NodeId;

/// At most one reply from each node, in the order in which they came.
pub(crate) struct Replies<R>(Vec<(NodeId, R)>);

impl<R> Replies<R> {
    pub(crate) fn new() -> Self {
        Self(Vec::new())
    }

    pub(super) fn push(&mut self, node: NodeId, reply: R) {
        debug_assert!(self.get(node).is_none(), "a node is counted once");
        self.0.push((node, reply));
    }

    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    pub(crate) fn get(&self, node: NodeId) -> Option<&R> {
        (self.by_node()).find_map(|(from, reply)| (from == node).then_some(reply))
    }

    pub(crate) fn by_node(&self) -> impl Iterator<Item = (NodeId, &R)> {
        self.0.iter().map(|(node, reply)| (*node, reply))
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &R> {
        self.0.iter().map(|(_, reply)| reply)
    }

    /// The set of nodes whose reply passes `test`.
    pub(crate) fn who(&self, test: impl Fn(&R) -> bool) -> impl Fn(NodeId) -> bool {
        move |node| self.get(node).is_some_and(&test)
    }

    /// The set of nodes that replied.
    pub(crate) fn anyone(&self) -> impl Fn(NodeId) -> bool {
        self.who(|_| true)
    }

    /// The highest `figure` that a set of nodes which is `enough` has reached, or else the default.
    pub(crate) fn highest_reached<T: Ord + Default>(
        &self,
        figure: impl Fn(&R) -> T,
        enough: impl Fn(&dyn Fn(NodeId) -> bool) -> bool,
    ) -> T {
        let is_reached = |level: &T| enough(&self.who(|reply| figure(reply) >= *level));
        let levels = self.iter().map(&figure);
        levels.filter(is_reached).max().unwrap_or_default()
    }
}
