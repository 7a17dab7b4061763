//! What a chain of certificates proves, and what it must not.

use quorate::ErrorKind::NotPermitted;
use quorate_protocol::catalog::Style;
use quorate_protocol::identity::{Authority, Chain, Credential, Right, SecretKey, Terms};

use crate::world::{NOW, World, assert_fails, in_days, rights};

fn delegate(world: &mut World) -> Authority {
    let terms = Terms::client("branch", rights(&["read:*", "write:orders"]), in_days(30));
    Authority::from_credential(&world.issue(&Terms {
        delegate: true,
        ..terms
    }))
}

#[test]
fn a_delegate_issues_within_its_own_rights_and_lifetime() {
    let mut world = World::new(1);
    let terms = Terms::client("till", rights(&["read:stock", "write:orders"]), in_days(30));
    let till = delegate(&mut world)
        .issue(&terms, &mut world.random, NOW)
        .unwrap()
        .principal;
    assert_eq!(Terms::of(&till), terms);
    assert_eq!(till.lineage, ["till", "branch"]);
    assert!(till.may(Right::Write, "orders") && till.may(Right::Read, "stock"));
    assert!(!till.may(Right::Read, "orders") && !till.may(Right::Write, "stock"));
}

#[test]
fn what_a_delegate_signs_beyond_its_powers_is_refused_by_issuer_and_verifier() {
    let mut world = World::new(1);
    let branch = delegate(&mut world);
    let key = SecretKey::generate(&mut world.random).public();
    let client = |grant, days| Terms::client("till", rights(&[grant]), in_days(days));
    for (terms, why) in [
        (client("write:stock", 1), "lacks the right write:stock"),
        (client("write:*", 1), "lacks the right write:*"),
        (client("admin:orders", 1), "lacks the right admin:orders"),
        (client("write:orders", 31), "its own ends sooner"),
        (Terms::node("n9", in_days(1)), "store:*"),
    ] {
        assert_fails(branch.certify(&terms, key, NOW), NotPermitted, why);
        let forged = branch.certify_unchecked(&terms, key, NOW).unwrap();
        assert_fails(world.root.root().verify(&forged), NotPermitted, why);
    }
}

#[test]
fn neither_a_plain_client_nor_a_node_can_issue() {
    let mut world = World::new(1);
    let wanted = Terms::client("thief", rights(&["read:default"]), in_days(1));
    let reader = Terms::client("reader", rights(&["read:*"]), in_days(9));
    let node = Terms {
        delegate: true,
        rights: rights(&["store:*", "read:*"]),
        ..Terms::node("n9", in_days(9))
    };
    for terms in [reader, node] {
        let issuer = Authority::from_credential(&world.issue(&terms));
        let forged = issuer
            .certify_unchecked(&wanted, issuer.key().public(), NOW)
            .unwrap();
        assert_fails(
            world.root.root().verify(&forged),
            NotPermitted,
            "not a delegate",
        );
    }
}

#[test]
fn a_node_may_only_store_whatever_its_certificate_says() {
    let mut world = World::new(1);
    let node = world.issue(&Terms {
        rights: rights(&["store:*", "read:*"]),
        ..Terms::node("n9", in_days(1))
    });
    assert!(
        node.principal.may(Right::Store, "default") && !node.principal.may(Right::Read, "default")
    );
    assert!(!world.admin.principal.may(Right::Store, "default"));
}

#[test]
fn another_clusters_certificate_and_an_empty_chain_prove_nothing() {
    let (ours, theirs) = (World::new(1), World::with(1, Style::Connected, 1));
    assert_fails(
        ours.root.root().verify(&theirs.admin.chain),
        NotPermitted,
        "not issued by this cluster",
    );
    assert_fails(
        ours.root.root().verify(&Chain::default()),
        NotPermitted,
        "1 to 8",
    );
    let wrong_key = Credential::new(
        ours.admin.root.clone(),
        ours.admin.chain.clone(),
        theirs.admin.key,
    );
    assert!(wrong_key.is_err());
}

#[test]
fn no_changed_byte_changes_what_a_certificate_proves() {
    let world = World::new(1);
    let der = &world.admin.chain.der()[0];
    let mut refused = 0;
    for position in 0..der.len() {
        let mut altered = der.to_vec();
        altered[position] ^= 1 << (position % 8);
        match world.root.root().verify(&Chain::from_der([altered])) {
            // A few bytes of framing lie outside the signed part.
            Ok(principal) => assert_eq!(principal, world.admin.principal),
            Err(_) => refused += 1,
        }
    }
    assert!(refused > der.len() - 8, "{refused} of {}", der.len());
}

#[test]
fn expiry_is_named_and_a_slow_clock_is_forgiven() {
    let admin = World::new(1).admin.principal;
    admin.check_time(quorate_protocol::ids::Time(0)).unwrap();
    admin.check_time(in_days(1000)).unwrap();
    assert_fails(
        admin.check_time(in_days(1001)),
        NotPermitted,
        "expired on 2032-09-27",
    );
}

#[test]
fn a_signature_holds_for_one_purpose_alone() {
    let admin = World::new(1).admin;
    let (key, signature) = (admin.key.public(), admin.sign("vote", b"x"));
    assert!(key.verify("vote", b"x", &signature));
    assert!(!key.verify("receipt", b"x", &signature) && !key.verify("vot", b"ex", &signature));
}
