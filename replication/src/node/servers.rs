//! The list of what a node runs.

use futures_util::future::BoxFuture;

use crate::causal;
use crate::counter::{self, CounterServer};
use crate::protocol::{Link, Refusal, Server, Service, Step};
use crate::quorum::{self, QuorumServer};
use crate::secrecy::ShareServer;
use crate::voting;

/// Each server, with the services whose requests go to it.
pub type Servers = Vec<(&'static [Service], Box<dyn Server>)>;

/// Opens a node's servers from its storage. The simulator passes one that makes them misbehave.
pub type OpenServers = Box<dyn Fn(&mut Step) -> Result<Servers, Refusal> + Send>;

pub fn open_servers(step: &mut Step) -> Result<Servers, Refusal> {
    let voting = voting::Server::open(step, voting::Settings::default())?;
    Ok(vec![
        (voting::SERVICES, Box::new(voting)),
        (&[Service::Secrecy], Box::new(ShareServer::open(step))),
        (&[Service::Counter], Box::new(CounterServer::open(step)?)),
        (&[Service::Causal], Box::new(causal::Server::open(step)?)),
        (&[Service::Quorum], Box::new(QuorumServer::open(step)?)),
    ])
}

/// The background work that a node does as a caller of itself and its peers. None of it ends.
pub fn chores(link: &Link) -> Vec<BoxFuture<'static, ()>> {
    vec![
        Box::pin(counter::chore(link.clone())),
        Box::pin(causal::finish_moves(link.clone())),
        Box::pin(quorum::chore(link.clone())),
    ]
}
