//! What `status` and the metrics make of the members' reports.

use std::sync::Arc;
use std::time::Duration;

use quorate::ErrorKind::Unavailable;
use quorate_protocol::catalog::Change;
use quorate_protocol::health::{
    Health, Status, Survey, check_can_still_vote, check_keyspaces_go_on, metrics,
};
use quorate_protocol::ids::NodeId;
use quorate_protocol::node::NodeStatus;
use quorate_protocol::policy::Policy;
use quorate_protocol::runtime::{Refusal, Report, Severity};

use crate::world::{NOW, World, assert_fails, in_days};

fn survey(world: &World, down: &[u32]) -> Survey {
    let answer = |&node: &NodeId| {
        let status = NodeStatus {
            epoch: world.catalog.epoch,
            now: NOW,
            certificate_ends: in_days(365),
            report: Report::default(),
        };
        (
            node,
            if down.contains(&node.0) {
                Err(Refusal::Lost)
            } else {
                Ok(status)
            },
        )
    };
    Survey {
        catalog: Arc::new(world.catalog.clone()),
        answers: world.catalog.members.keys().map(answer).collect(),
        releases: Default::default(),
        asker: world.admin.principal.clone(),
        began: NOW,
        ended: NOW,
    }
}

fn answer(survey: &mut Survey, node: u32) -> &mut NodeStatus {
    survey
        .answers
        .get_mut(&NodeId(node))
        .unwrap()
        .as_mut()
        .unwrap()
}

#[track_caller]
fn assert_concern(status: &Status, health: Health, message: &str, advice: &str) {
    let mut concerns = status.concerns.iter();
    let found = concerns.any(|it| {
        it.health == health && it.message.contains(message) && it.advice.contains(advice)
    });
    assert!(found, "{:#?}", status.concerns);
}

#[test]
fn health_falls_with_each_node_that_is_lost() {
    let world = World::new(3);
    let [all, two, one] = [&[][..], &[2], &[2, 3]].map(|down| survey(&world, down).status());
    assert_eq!(
        [all.health, two.health, one.health],
        [Health::Healthy, Health::Degraded, Health::AtRisk]
    );
    assert_eq!(
        [&all, &two, &one].map(|status| status.keyspaces[0].writes_can_lose),
        [Some(1), Some(0), None]
    );
    assert_concern(&two, Health::Degraded, "n2 is down", "member replace n2");
    assert_concern(
        &one,
        Health::AtRisk,
        "default can neither be read nor written",
        "start n2, n3",
    );
}

#[test]
fn the_margin_counts_quorums_shares_contexts_and_doubted_votes() {
    let mut world = World::new(5);
    world.create("lopsided", Policy::quorum().read(1).write(5));
    world.create("vault", Policy::quorum().secret(4));
    world.create(
        "drop-box",
        Policy::quorum().counter(true).write(1).write_secret(1),
    );
    world.create("notes", Policy::causal());
    world.create("votes", Policy::voting());
    let status = survey(&world, &[]).status();
    let margins: Vec<_> = status
        .keyspaces
        .iter()
        .map(|it| (it.reads_can_lose.unwrap(), it.writes_can_lose.unwrap()))
        .collect();
    assert_eq!(margins, [(2, 2), (4, 0), (1, 1), (0, 4), (2, 2), (1, 1)]);
    assert_concern(
        &survey(&world, &[5]).status(),
        Health::AtRisk,
        "lopsided can be read but not written",
        "n5",
    );
}

#[test]
fn certificates_are_warned_of_a_month_ahead() {
    let mut survey = survey(&World::new(3), &[]);
    for (days, health) in [
        (31, Health::Healthy),
        (29, Health::Degraded),
        (0, Health::AtRisk),
    ] {
        answer(&mut survey, 2).certificate_ends = in_days(days) + Duration::from_secs(60);
        assert_eq!(survey.status().health, health);
    }
    assert_concern(
        &survey.status(),
        Health::AtRisk,
        "n2 expires on 2030-01-01",
        "cert renew n2",
    );
    (survey.began, survey.ended) = (in_days(990), in_days(990));
    assert_concern(
        &survey.status(),
        Health::Degraded,
        "admin expires",
        "cert renew admin",
    );
}

#[test]
fn a_wrong_clock_is_named() {
    let mut survey = survey(&World::new(3), &[]);
    answer(&mut survey, 3).now = NOW + Duration::from_secs(3600);
    assert_concern(
        &survey.status(),
        Health::Degraded,
        "n3 is 60 minutes ahead",
        "clocks",
    );
}

#[test]
fn equal_findings_are_told_once_and_the_worst_comes_first() {
    let mut survey = survey(&World::new(3), &[]);
    answer(&mut survey, 1)
        .report
        .finding(Severity::Note, "is repairing", "wait");
    for node in [2, 3] {
        answer(&mut survey, node)
            .report
            .finding(Severity::Danger, "n1 lied", "evict it");
    }
    let concerns = survey.status().concerns;
    let told: Vec<_> = concerns
        .iter()
        .map(|it| (it.message.as_str(), it.reported_by.join(" ")))
        .collect();
    assert_eq!(
        told,
        [("n1 lied", "n2 n3".into()), ("is repairing", "n1".into())]
    );
}

#[test]
fn a_gap_left_by_an_eviction_asks_for_a_replacement() {
    let mut world = World::new(4);
    world.create("placed", Policy::quorum().on(["n1", "n2", "n3"]));
    world.catalog = world.catalog.evict(NodeId(3)).unwrap();
    world.settle();
    assert_concern(
        &survey(&world, &[]).status(),
        Health::Degraded,
        "placed is a node short",
        "replace n3",
    );
    world.replace(NodeId(3), false).unwrap();
    assert_eq!(
        survey(&world, &[5]).hindrance().unwrap(),
        "keyspace placed cannot finish moving: no answer comes from n3"
    );
    assert_eq!(survey(&world, &[]).hindrance(), None);
    world.settle();
    assert_eq!(survey(&world, &[]).status().health, Health::Healthy);
}

#[test]
fn a_change_that_would_stop_the_vote_is_refused() {
    let world = World::new(3);
    let up = survey(&world, &[3]).up();
    let without = |node| {
        world
            .catalog
            .apply(
                &Change::RemoveMember { node: NodeId(node) },
                &world.admin.principal,
            )
            .unwrap()
    };
    check_can_still_vote(&world.catalog, &without(3), &up).unwrap();
    assert_fails(
        check_can_still_vote(&world.catalog, &without(2), &up),
        Unavailable,
        "start or replace n3",
    );
}

#[test]
fn metrics_have_one_type_line_for_each_name() {
    let mut world = World::new(2);
    let (default, other) = (
        world.catalog.keyspace_named("default").unwrap().id,
        world.create("other", Policy::quorum()),
    );
    let mut survey = survey(&world, &[]);
    let status = answer(&mut survey, 1);
    status.report.gauge("stored_bytes", Some(other), 7);
    status.report.member_gauge("pulls_total", NodeId(2), 3);
    status.report.gauge("stored_bytes", Some(default), 5);
    let text = metrics(&world.catalog, status);
    for lines in [
        "# TYPE quorate_stored_bytes gauge\nquorate_stored_bytes{keyspace=\"default\"} 5\nquorate_stored_bytes{keyspace=\"other\"} 7\n",
        "# TYPE quorate_pulls_total counter\nquorate_pulls_total{member=\"n2\"} 3\n",
    ] {
        assert!(text.contains(lines), "{text}");
    }
}

#[test]
fn a_sum_of_figures_stops_at_the_largest_number() {
    let world = World::new(2);
    let mut survey = survey(&world, &[]);
    let status = answer(&mut survey, 1);
    status.report.gauge("stored_bytes", None, u64::MAX);
    status.report.gauge("stored_bytes", None, 1);
    let text = metrics(&world.catalog, status);
    let line = format!("quorate_stored_bytes {}\n", u64::MAX);
    assert!(text.contains(&line), "{text}");
}

#[test]
fn a_change_that_would_stop_a_keyspace_is_refused() {
    let mut world = World::new(3);
    world.create("single", Policy::quorum().on(["n1"]));
    let (before, up) = (world.catalog.clone(), survey(&world, &[]).up());
    let successor = world.replace(NodeId(1), false).unwrap();
    let outcome = check_keyspaces_go_on(&before, &world.catalog, &up);
    assert_fails(
        outcome,
        Unavailable,
        "stop keyspace single; it needs the old node",
    );
    world
        .apply(Change::SetAddress {
            node: successor,
            address: "elsewhere:1".into(),
        })
        .unwrap();
    check_keyspaces_go_on(&before, &world.catalog, &up).unwrap();

    let members = survey(&world, &[]).status().members;
    let names: Vec<_> = members.iter().map(|member| member.name.as_str()).collect();
    assert_eq!(names, ["n1~old", "n2", "n3", "n1"]);
    assert_eq!(
        world.catalog.members_named(&["n1~old", "n1"]).unwrap(),
        [NodeId(1), successor]
    );
}
