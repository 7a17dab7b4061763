//! Who is turned away, and renewal without a restart or a quorum.

use std::sync::Arc;

use quorate_protocol::identity::{Authority, Credential, DAY, SecretKey, Terms};
use quorate_replication::folder::{ClientFile, now};

use super::{becomes_healthy, status};
use crate::support::{Cluster, eventually};

#[test]
fn a_read_only_expired_or_revoked_certificate_cannot_write() {
    let cluster = Cluster::start(3);
    cluster.ok("keyspace create votes --consistency voting");
    cluster.ok("keyspace create notes --consistency causal");
    let keyspaces = ["default", "votes", "notes"];
    for keyspace in keyspaces {
        cluster.ok(&format!("put k kept --keyspace {keyspace}"));
    }
    cluster.ok("cert issue reader --allow read:* --out reader.toml");
    cluster.ok("cert issue expired --allow read:*,write:* --days 0 --out expired.toml");
    cluster.ok("cert issue branch --allow read:*,write:* --delegate --out branch.toml");
    cluster.ok("cert issue till --allow read:*,write:* --out till.toml --cluster branch.toml");
    cluster.ok("put other 1 --cluster till.toml");
    cluster.ok("cert revoke branch");
    becomes_healthy(&cluster);

    for keyspace in keyspaces {
        let run = |command: &str, who: &str| {
            cluster.run(&format!(
                "{command} --keyspace {keyspace} --cluster {who}.toml"
            ))
        };
        assert_eq!(run("get k", "reader").ok(), "kept");
        run("put k new", "reader").exits(5).says("lacks the right");
        for (who, why) in [
            ("expired", "expired on"),
            ("branch", "revoked"),
            ("till", "revoked"),
        ] {
            run("put k new", who).exits(5).says(why);
            assert!(run("get k", who).exits(5).says(why).stdout.is_empty());
        }
        assert_eq!(cluster.ok(&format!("get k --keyspace {keyspace}")), "kept");
    }
    cluster.run("status --cluster till.toml").exits(5);
    cluster
        .run("keyspace drop votes --cluster reader.toml")
        .exits(5);
    cluster
        .run("cert revoke admin --cluster reader.toml")
        .exits(5);
    cluster
        .run("cert issue branch --allow read:* --out again.toml")
        .exits(2)
        .says("revoked for good");
    cluster.run("cert renew branch").exits(5);
    cluster.run("cert revoke n1").exits(2).says("--stolen");

    cluster.ok("cert renew expired");
    cluster.ok("put k new --cluster expired.toml");
}

#[test]
fn an_over_delegated_certificate_cannot_write() {
    let cluster = Cluster::start(1);
    cluster.ok("cert issue branch --allow read:* --delegate --out branch.toml");
    cluster
        .run("cert issue till --allow write:default --out till.toml --cluster branch.toml")
        .exits(5);

    let mut file = ClientFile::read(cluster.sandbox.path("branch.toml")).unwrap();
    let key = SecretKey::generate(&mut rand::rng());
    let terms = Terms::client(
        "till",
        ["write:default".parse().unwrap()].into_iter().collect(),
        now() + DAY,
    );
    let chain = Authority::from_credential(&file.credential)
        .certify_unchecked(&terms, key.public(), now())
        .unwrap();
    let forged = Credential {
        chain,
        key,
        ..(*file.credential).clone()
    };

    // The honest program refuses such a file, so the node is also tried with no such check.
    let client = quorate::Client::connect(cluster.sandbox.path("branch.toml")).unwrap();
    let runtime = quorate_replication::net::Runtime::start("forger").unwrap();
    let dialer = quorate_replication::net::Dialer::new(
        runtime.handle().clone(),
        &forged,
        file.redirects.clone(),
        None,
    )
    .unwrap();
    let link = quorate_protocol::runtime::Link::new(
        dialer,
        Arc::new(forged.clone()),
        file.catalog.clone(),
        None,
        [0; 32],
    );
    let answers = |link| {
        quorate_replication::net::block_on(quorate_protocol::health::Survey::take(link))
            .map_or(0, |survey| survey.up().len())
    };
    assert_eq!([answers(client.link()), answers(&link)], [1, 0]);

    file.credential = Arc::new(forged);
    file.create(&cluster.sandbox.path("till.toml")).unwrap();
    cluster
        .run("put k v --cluster till.toml")
        .exits(5)
        .says("lacks the right write:default");
    cluster.run("get k").exits(1);
}

#[test]
fn an_expiring_member_is_warned_of_and_renewed_without_a_restart_or_a_quorum() {
    let mut cluster = Cluster::start(3);
    cluster.ok("put k v");
    cluster.ok("cert renew n1 --days 20");
    let text = cluster.ok("status");
    assert!(
        text.starts_with("Degraded") && text.contains("certificate of n1 expires on"),
        "{text}"
    );

    cluster.ok("cert renew n1 --days 0 --file cluster/n1");
    eventually("n1 to expire", || {
        cluster
            .ok("status")
            .contains("certificate of n1 expired on")
            .then_some(())
    });
    cluster.kill(2);
    cluster
        .run("get k --timeout 1")
        .exits(3)
        .says("certificate of n1 expired");
    cluster.kill(3);

    // With no folder at hand, the certificate must travel to the node.
    std::fs::copy(cluster.credential(), cluster.sandbox.path("afar.toml")).unwrap();
    cluster
        .run("cert renew n1 --cluster afar.toml")
        .exits(0)
        .says("n1 is using its new certificate");
    cluster
        .run("cert renew n2 --cluster afar.toml")
        .exits(3)
        .says("--out");
    cluster.start_node(2);
    assert_eq!(cluster.ok("get k"), "v");

    let ends = status(&cluster)["members"][0]["certificate_ends"].clone();
    cluster.kill(1);
    cluster.start_node(1);
    assert_eq!(status(&cluster)["members"][0]["certificate_ends"], ends);
}

#[test]
fn certificates_are_renewed_with_no_node_running() {
    let cluster = Cluster::init(1, "");
    let ends = |path: &str| {
        quorate_replication::folder::read_holder(&cluster.sandbox.path(path))
            .unwrap()
            .principal
            .not_after
    };
    cluster.ok("cert issue app --allow read:default --days 1 --out app.toml");
    std::fs::rename(
        cluster.sandbox.path("app.toml"),
        cluster.sandbox.path("afar.toml"),
    )
    .unwrap();
    cluster.run("cert renew app").exits(2).says("--out");
    cluster.ok("cert renew app --days 50 --out app.pem");
    cluster
        .run("cert install app.pem cluster/admin.toml")
        .exits(2)
        .says("does not belong");
    cluster.ok("cert install app.pem afar.toml");
    cluster.ok("cert renew n1 --days 3000");
    cluster.ok("cert renew admin --days 9000");
    for (path, days) in [
        ("afar.toml", 49),
        ("cluster/n1", 2999),
        ("cluster/admin.toml", 8999),
    ] {
        assert!(ends(path) > now() + DAY * days, "{path}");
    }
    cluster.run("cert renew nobody").exits(2);
    cluster
        .sandbox
        .ok("cert issue spare --allow admin:* --authority cluster/authority --out spare.toml");
}
