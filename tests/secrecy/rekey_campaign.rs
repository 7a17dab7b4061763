//! Re-keys beside live traffic, under random faults, with re-keying clients that die.
//!
//! Each key has one writer, which numbers its writes. A re-key that brought back an older value,
//! or forgot a key too early, shows in what that writer reads.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use quorate::ErrorKind;
use quorate_protocol::policy::Consistency;
use quorate_simulator::{Cluster, Nemesis, seeds};
use rand::RngExt;

use crate::rekey::assert_finished;
use crate::support::{bytes, cluster, entry, seconds};
use crate::values::{Values, secret_policies};

/// What a key may hold: the last acknowledged write, or one that failed in doubt at any time.
#[derive(Default)]
struct Possible {
    acknowledged: Option<Bytes>,
    in_doubt: BTreeSet<Option<Bytes>>,
}

impl Possible {
    fn allows(&self, value: &Option<Bytes>) -> bool {
        *value == self.acknowledged || self.in_doubt.contains(value)
    }
}

async fn write_and_read(values: Values, key: String, possible: Rc<RefCell<Possible>>) {
    for number in 0_u32.. {
        let text = number.to_string();
        let value = (number % 7 != 6).then(|| bytes(&text));
        let is_new = possible.borrow_mut().in_doubt.insert(value.clone());
        let outcome = match value {
            Some(_) => values.put(&key, &text).await,
            None => values.remove(&key).await,
        };
        if is_new
            && !outcome
                .as_ref()
                .is_err_and(|error| error.may_have_happened())
        {
            possible.borrow_mut().in_doubt.remove(&value);
        }
        match outcome {
            Ok(()) => possible.borrow_mut().acknowledged = value,
            Err(error) => assert_eq!(error.kind(), ErrorKind::Unavailable, "{error}"),
        }
        let pause = values.link.random(|random| 1 << random.random_range(2..12));
        values.link.sleep(Duration::from_millis(pause)).await;
        match values.get(&key).await {
            Ok(read) => assert!(
                possible.borrow().allows(&read),
                "{key} is {read:?} after write {number}"
            ),
            Err(error) => assert_eq!(error.kind(), ErrorKind::Unavailable, "{error}"),
        }
    }
}

fn start_rekey(cluster: &mut Cluster) -> quorate_simulator::Client {
    let client = cluster.client();
    let values = Values::of(cluster, &client);
    cluster.spawn(&client, async move {
        loop {
            if let Err(error) = values.rekey().await {
                assert!(
                    matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::Conflict),
                    "{error}"
                );
            }
            values.link.sleep(seconds(1)).await;
        }
    });
    client
}

fn run(seed: u64) {
    let policies = secret_policies();
    let mut cluster = cluster(seed, 5, policies[seed as usize % policies.len()].clone());
    let writer = cluster.client();
    let values = Values::of(&cluster, &writer);
    let keys: [(String, Rc<RefCell<Possible>>); 3] =
        [0, 1, 2].map(|key| (format!("k{key}"), Rc::default()));
    for (key, possible) in keys.clone() {
        cluster.spawn(&writer, write_and_read(values.clone(), key, possible));
    }
    let pause = Duration::from_millis(cluster.random().random_range(500..4000));
    cluster.unleash(Nemesis {
        pause,
        max_down: 1,
        ..Nemesis::default()
    });
    let mut rekeyers = vec![start_rekey(&mut cluster)];
    for _ in 0..4 {
        let span = Duration::from_millis(cluster.random().random_range(50..3000));
        cluster.run_for(span);
        if rekeyers.len() == 2 || cluster.random().random_bool(0.7) {
            cluster.kill(&rekeyers.remove(0));
        }
        rekeyers.push(start_rekey(&mut cluster));
    }
    rekeyers
        .iter()
        .chain([&writer])
        .for_each(|client| cluster.kill(client));
    cluster.calm();
    cluster.run_for(seconds(3));

    let values = Values::fresh(&mut cluster);
    let rekeyed = cluster.run(values.rekey()).unwrap();
    assert!(rekeyed.is_complete(), "{rekeyed}");
    assert_finished(&mut cluster);
    let is_ordered = matches!(
        entry(&cluster).policy.consistency(),
        Consistency::Quorum | Consistency::Voting
    );
    cluster.run_for(seconds(if is_ordered { 0 } else { 5 }));
    let values = Values::fresh(&mut cluster);
    for (key, possible) in &keys {
        let read = cluster.run(values.get(key)).unwrap();
        assert!(possible.borrow().allows(&read), "{key} ends as {read:?}");
    }
}

#[test]
fn no_rekey_loses_or_revives_a_value() {
    seeds("no_rekey_loses_or_revives_a_value", 8, run);
}
