//! What the gossip log sends, signs and stores, held to the bytes of past releases.

use super::chain::Floor;
use super::event::{Conviction, Event, EventId, Head, Realm};
use super::message::Message;
use super::store;
use crate::codec::encode;
use crate::golden::{Cluster, Frozen, Types};
use crate::ids::{Digest, NodeId};

#[test]
fn types() {
    Types::check("gossip", |types| {
        types.pin::<Message>("message");
        types.pin::<EventId>("id of an event");
        types.pin::<(NodeId, Floor)>("stored floor");
        types.pin::<Event>("stored event");
        types.pin::<Conviction>("stored conviction");
    });
}

#[test]
fn keys() {
    let (mut frozen, author) = (Frozen::open("gossip-keys"), NodeId(0x0102));
    frozen.same("floor", &store::author_key(store::FLOOR, author));
    frozen.same("event", &store::event_key(author, 0x0304));
    frozen.same("conviction", &store::author_key(store::CONVICTION, author));
    frozen.same("lost state", &store::LOST_STATE);
}

#[test]
fn signatures() {
    let (cluster, mut frozen) = (Cluster::load(), Frozen::open("gossip-signed"));
    let (realm, key) = (Realm::new(&cluster.root.cluster(), "log"), cluster.node.key);
    let head = |sequence| Head {
        sequence,
        digest: Digest::of(&[sequence as u8]),
    };
    let heads = [(NodeId(2), head(5)), (NodeId(3), head(6))].into();
    let author = (Cluster::NODE, &key);
    let event = Event::sign(realm, author, head(7), 20, heads, encode("payload"));
    frozen.signed("event", &event, |event| {
        event.verify::<String>(realm, &key.public()).is_some()
    });
}
