//! Changes a script: mostly one field of one message, and otherwise the order of events.

use quorate_fuzz::fields::{alter, edit};
use quorate_fuzz::recording::{Act, Kind, Request, Scene};
use quorate_protocol::node::NodeRequest;
use quorate_protocol::runtime::{Random, Service};
use quorate_protocol::{counter, secrecy};
use rand::seq::{IndexedRandom, IteratorRandom};
use rand::{RngExt, SeedableRng};

use crate::signing::Liar;
use crate::{SCENES, Script};

pub fn mutate(script: &mut Script, seed: u32) {
    let random = &mut Random::seed_from_u64(seed.into());
    let scene = script.scene();
    let acts = &mut script.acts;
    let place = random.random_range(0..=acts.len());
    match random.random_range(0..20) {
        0 => script.scene = random.random_range(0..SCENES.len()) as u8,
        1 => acts.truncate(place),
        2 => drop(acts.drain(random.random_range(0..=place)..place)),
        3 => {
            let copy = acts.choose(random).cloned();
            acts.splice(place..place, copy);
        }
        4 | 5 => {
            let recorded = &scene.acts[random.random_range(0..=scene.acts.len())..];
            let some = recorded.iter().take(random.random_range(1..8));
            acts.splice(place..place, some.cloned());
        }
        6 => {
            let kinds = [Kind::Tick, Kind::Tick, Kind::Commit, Kind::Restart];
            let kind = kinds.choose(random).unwrap().clone();
            let pause_ns = 1 << random.random_range(20..44);
            acts.insert(place, Act { pause_ns, kind });
        }
        _ => {
            let requests = acts.iter_mut().filter_map(|act| match &mut act.kind {
                Kind::Request(request) => Some(request),
                _ => None,
            });
            // The last meet the most state, and altering them spoils no later one.
            let reach = *[1, 4, usize::MAX].choose(random).unwrap();
            if let Some(request) = requests.rev().take(reach).choose(random) {
                mutate_request(request, scene, random);
            }
        }
    }
}

fn mutate_request(request: &mut Request, scene: &Scene, random: &mut Random) {
    match random.random_range(0..16) {
        0 => request.caller = random.random_range(0..scene.callers.len()) as u8,
        1 => alter(request, random),
        _ => {
            let caller = scene.caller(request.caller);
            let mut liar = Liar {
                scene,
                caller,
                random,
            };
            let body = &mut request.body;
            match request.service {
                Service::Node => edit::<NodeRequest>(body, |it| alter(it, liar.random)),
                Service::Catalog => edit(body, |it| liar.catalog(it)),
                Service::Gossip => edit(body, |it| liar.peer(it)),
                Service::Voting => edit(body, |it| liar.voting(it)),
                Service::Quorum => edit(body, |it| liar.quorum(it)),
                Service::Counter => {
                    edit::<counter::CounterRequest>(body, |it| alter(it, liar.random))
                }
                Service::Causal => edit(body, |it| liar.causal(it)),
                Service::Secrecy => {
                    edit::<secrecy::SecrecyRequest>(body, |it| alter(it, liar.random))
                }
            }
        }
    }
}
