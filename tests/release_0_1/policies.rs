//! Policies and rights, which need no cluster.

use quorate::{
    CheckedPolicy, Consistency, ErrorKind, Grant, Layout, Policy, Result, Right, Spread,
};

#[test]
fn policies() -> Result<()> {
    let policy: Policy = Policy::quorum()
        .on(["a", "b", "c", "d", "e"])
        .layout(Layout::Dispersed(2_usize))
        .spread(Spread::Direct)
        .read(4_usize)
        .write(4_usize)
        .faulty(1_usize)
        .untrusted_writers(false)
        .secret(3_usize)
        .write_secret(2_usize)
        .counter(false);
    let names: Option<&[String]> = policy.node_names();
    let checked: CheckedPolicy = policy.check(names.unwrap().len())?;
    let sizes: [usize; 5] = [
        checked.nodes(),
        checked.read(),
        checked.write(),
        checked.faulty(),
        checked.pieces_needed(),
    ];
    assert_eq!(sizes, [5, 4, 4, 1, 2]);
    assert_eq!(
        (checked.consistency(), checked.layout(), checked.spread()),
        (Consistency::Quorum, Layout::Dispersed(2), Spread::Direct)
    );
    assert_eq!(
        (checked.secret(), checked.write_secret()),
        (Some(3_usize), Some(2_usize))
    );
    assert!(!checked.untrusted_writers() && !checked.counter());
    assert_eq!(checked.storage_factor(), 2.5_f64);
    let description: String = checked.describe();
    assert!(!description.is_empty());
    let unsafe_policy = Policy::quorum().read(1).write(1).check(3);
    assert_eq!(unsafe_policy.unwrap_err().kind(), ErrorKind::Invalid);

    for (policy, consistency, text) in [
        (Policy::quorum(), Consistency::Quorum, "quorum"),
        (Policy::voting(), Consistency::Voting, "voting"),
        (Policy::monotonic(), Consistency::Monotonic, "monotonic"),
        (Policy::causal(), Consistency::Causal, "causal"),
    ] {
        assert_eq!(policy, Policy::new(consistency));
        assert_eq!(
            (text.parse()?, consistency.to_string()),
            (consistency, text.to_owned())
        );
    }
    for (layout, text) in [
        (Layout::Copies, "copies"),
        (Layout::Fragments(2_usize), "fragments:2"),
        (Layout::Dispersed(3), "dispersed:3"),
    ] {
        assert_eq!(
            (text.parse()?, layout.to_string()),
            (layout, text.to_owned())
        );
    }
    for (spread, text) in [(Spread::Relayed, "relayed"), (Spread::Direct, "direct")] {
        assert_eq!(
            (text.parse()?, spread.to_string()),
            (spread, text.to_owned())
        );
    }
    assert_eq!(
        (Consistency::Quorum, Layout::Copies, Spread::Relayed),
        Default::default()
    );
    Ok(())
}

#[test]
fn grants() -> Result<()> {
    for (right, text) in [
        (Right::Store, "store"),
        (Right::Read, "read"),
        (Right::Write, "write"),
        (Right::Admin, "admin"),
    ] {
        let everywhere: Grant = Grant::everywhere(right);
        assert_eq!(
            (everywhere.right(), right.to_string()),
            (right, text.to_owned())
        );
        assert_eq!(format!("{text}:*").parse::<Grant>()?, everywhere);
    }
    assert_eq!(Grant::on(Right::Read, "photos").to_string(), "read:photos");
    Ok(())
}
