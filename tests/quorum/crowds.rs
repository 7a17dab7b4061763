//! Many callers on one client, whose batches wait for each other.

use quorate_protocol::policy::Policy;
use quorate_simulator::{Nemesis, seeds};

use crate::world::{SECOND, World, bytes};

/// Caller `n` leaves after `n` puts, so that every batch waits for someone who does not return.
#[test]
fn a_crowd_that_thins_out_under_faults_is_answered_and_loses_nothing() {
    seeds("a_crowd_that_thins_out", 6, |seed| {
        let mut world = World::new(seed, Policy::quorum().check(3).unwrap());
        let (client, handle) = world.new_client();
        world.unleash(Nemesis {
            max_down: 1,
            pause: SECOND / 10,
            clocks: false,
            ..Nemesis::default()
        });
        let call = |caller: u8| {
            let handle = handle.clone();
            world.spawn(&client, async move {
                let (mut acknowledged, mut in_doubt) = (None, Vec::new());
                for value in (0..caller).map(|number| Some(bytes([number]))) {
                    match handle.put(bytes([caller]), value.clone()).await {
                        Ok(_) => acknowledged = value,
                        Err(_) => in_doubt.push(value),
                    }
                }
                (caller, acknowledged, in_doubt)
            })
        };
        let callers: Vec<_> = (1..=24).map(call).collect();
        let outcomes = world.join(callers);
        world.calm();

        let stored = world.scan();
        assert!(outcomes.iter().any(|(_, value, _)| value.is_some()));
        for (caller, acknowledged, in_doubt) in outcomes {
            let value = stored.get(&bytes([caller])).cloned();
            assert!(
                value == acknowledged || in_doubt.contains(&value),
                "caller {caller} left {acknowledged:?}, and {value:?} is stored"
            );
        }
    });
}
