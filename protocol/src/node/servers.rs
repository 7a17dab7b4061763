//! The list of what a node runs.

use futures_util::future::BoxFuture;

use crate::runtime::{Link, Refusal, Server, Service, Step};
use crate::{causal, counter, quorum, secrecy, voting};

/// Each server, with the services whose requests go to it.
pub type Servers = Vec<(&'static [Service], Box<dyn Server>)>;

/// Opens a node's servers from its storage. The simulator passes one that makes them misbehave.
pub type OpenServers = Box<dyn Fn(&mut Step) -> Result<Servers, Refusal> + Send>;

/// The servers of an honest node, in the order in which they get each tick.
pub fn open_servers(step: &mut Step) -> Result<Servers, Refusal> {
    let voting = voting::Server::open(step, voting::Settings::default())?;
    Ok(vec![
        (voting::SERVICES, Box::new(voting)),
        (&[Service::Secrecy], Box::new(secrecy::Server::open(step))),
        (&[Service::Counter], Box::new(counter::Server::open(step)?)),
        (&[Service::Causal], Box::new(causal::Server::open(step)?)),
        (&[Service::Quorum], Box::new(quorum::Server::open(step)?)),
    ])
}

/// The work that a node does as a caller of itself and its peers. None of it ends. Voting needs
/// no such task: its background work runs in its server's ticks.
pub fn background_tasks(link: &Link) -> Vec<BoxFuture<'static, ()>> {
    vec![
        Box::pin(counter::run_background(link.clone())),
        Box::pin(causal::run_background(link.clone())),
        Box::pin(quorum::run_background(link.clone())),
    ]
}
