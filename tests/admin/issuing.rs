//! Issuing and renewing from files alone, and what `openssl` makes of the result.

use std::process::Command;

use quorate::ErrorKind::{Invalid, NotPermitted};
use quorate::{Certificate, CertificateRequest, Issuer, Renewal};
use quorate_protocol::identity::DAY;
use quorate_replication::folder::{read_holder, write_chain};

use crate::folders::cluster;
use crate::world::assert_fails;

fn request(name: &str, grant: &str) -> CertificateRequest {
    CertificateRequest::new(name).allow(grant.parse().unwrap())
}

#[test]
fn a_delegate_issues_offline_and_no_more_than_it_has() {
    let cluster = cluster();
    let path = |name| cluster.path().join(name);
    let admin = Issuer::delegate(path("admin.toml")).unwrap();
    admin
        .issue(
            &request("branch", "write:orders").days(30).delegate(true),
            path("branch.toml"),
        )
        .unwrap();
    let branch = Issuer::delegate(path("branch.toml")).unwrap();
    let till = request("till", "write:orders");
    assert_fails(
        branch.issue(&till.clone().days(32), path("till.toml")),
        NotPermitted,
        "ends sooner",
    );
    assert_fails(
        branch.issue(&request("till", "read:orders"), path("till.toml")),
        NotPermitted,
        "lacks the right",
    );
    assert!(!path("till.toml").exists());
    branch.issue(&till, path("till.toml")).unwrap();
    let end = |name| read_holder(&path(name)).unwrap().principal.not_after;
    assert_eq!(end("till.toml"), end("branch.toml"));
    assert_fails(
        branch.issue(&till, path("admin.toml")),
        Invalid,
        "exists already",
    );
    assert_fails(
        branch.renew(path("branch.toml"), Some(9)),
        Invalid,
        "cannot extend its own life",
    );
    let plain = Issuer::delegate(path("till.toml")).unwrap();
    assert_fails(
        plain.issue(&request("x", "write:orders"), path("x.toml")),
        NotPermitted,
        "not a delegate",
    );
}

#[test]
fn a_client_is_renewed_where_its_name_was_last_issued() {
    let cluster = cluster();
    let admin = Issuer::delegate(cluster.path().join("admin.toml")).unwrap();
    admin
        .issue(
            &request("app", "read:vault"),
            cluster.path().join("one.toml"),
        )
        .unwrap();
    admin
        .issue(
            &request("app", "read:news"),
            cluster.path().join("two.toml"),
        )
        .unwrap();
    let renewed = admin.renew_by_name(&Renewal::new("app").days(500)).unwrap();
    assert_eq!(renewed.installed_in, Some(cluster.path().join("two.toml")));
    assert!(renewed.to_deliver.is_none());
    let expires = |file| {
        Certificate::held_by(cluster.path().join(file))
            .unwrap()
            .expires()
    };
    assert!(expires("two.toml") > expires("one.toml") + DAY * 100);
}

#[test]
fn a_member_is_renewed_by_name_with_or_without_its_folder() {
    let cluster = cluster();
    let path = |name| cluster.path().join(name);
    let admin = Issuer::delegate(path("admin.toml")).unwrap();
    let renewal = Renewal::new("n1").days(3000);
    let renewed = admin.renew_by_name(&renewal).unwrap();
    assert_eq!(renewed.installed_in, Some(path("n1")));
    let installed = Certificate::held_by(path("n1")).unwrap().expires();
    assert_eq!(installed, renewed.to_deliver.unwrap().expires());

    std::fs::rename(path("n1"), path("afar")).unwrap();
    let renewed = admin.renew_by_name(&renewal).unwrap();
    assert_eq!(renewed.installed_in, None);
    assert_eq!(renewed.to_deliver.unwrap().name(), "n1");

    let carried = renewal.clone().days(4000).out(path("n1.pem"));
    let renewed = admin.renew_by_name(&carried).unwrap();
    assert!(renewed.installed_in.is_none() && renewed.to_deliver.is_none());
    assert!(Certificate::install(path("n1.pem"), path("n2")).is_err());
    Certificate::install(path("n1.pem"), path("afar")).unwrap();
    assert!(Certificate::held_by(path("afar")).unwrap().expires() > installed + DAY * 900);

    let mistaken = admin.renew_by_name(&renewal.holder(path("n2")));
    assert_fails(mistaken, Invalid, "belongs to n2");
    let unknown = admin.renew_by_name(&Renewal::new("nobody"));
    assert_fails(unknown, Invalid, "no record here");
}

#[test]
fn a_renewal_keeps_key_and_rights_and_shortens_nothing_unasked() {
    let cluster = cluster();
    let file = cluster.path().join("admin.toml");
    let root = Issuer::root(cluster.path().join("authority")).unwrap();
    let before = read_holder(&file).unwrap().principal.clone();
    root.renew(&file, None).unwrap();
    assert_eq!(read_holder(&file).unwrap().principal, before);
    root.renew(&file, Some(9000)).unwrap();
    let after = read_holder(&file).unwrap().principal.clone();
    assert!(
        after.not_after > before.not_after
            && (after.key, &after.rights) == (before.key, &before.rights)
    );

    let other = crate::folders::cluster();
    let stranger = Issuer::root(other.path().join("authority")).unwrap();
    assert_fails(
        stranger.renew(&file, None),
        NotPermitted,
        "not issued by this cluster",
    );
}

#[test]
fn openssl_reads_and_verifies_the_certificates() {
    if Command::new("openssl").arg("version").output().is_err() {
        return eprintln!("skipped: openssl is not installed");
    }
    let (cluster, other) = (cluster(), cluster());
    let path = |name| cluster.path().join(name);
    let openssl = |arguments: &str| {
        let output = Command::new("openssl")
            .args(arguments.split(' '))
            .current_dir(cluster.path())
            .output()
            .unwrap();
        output
            .status
            .success()
            .then(|| String::from_utf8(output.stdout).unwrap())
    };
    Issuer::delegate(path("admin.toml"))
        .unwrap()
        .issue(&request("app", "read:users"), path("app.toml"))
        .unwrap();
    write_chain(
        &path("chain.pem"),
        &read_holder(&path("app.toml")).unwrap().chain,
    )
    .unwrap();

    let text = openssl("x509 -in app.toml -noout -text").unwrap();
    assert!(
        ["ED25519", "CA:FALSE", "urn:quorate:1:read:users"]
            .iter()
            .all(|part| text.contains(part)),
        "{text}"
    );
    let verify = "verify -x509_strict -CAfile authority/root.pem -untrusted chain.pem";
    assert!(openssl(&format!("{verify} chain.pem n1/certificate.pem")).is_some());
    std::fs::copy(
        other.path().join("n1/certificate.pem"),
        path("stranger.pem"),
    )
    .unwrap();
    assert!(openssl(&format!("{verify} stranger.pem")).is_none());
    assert_eq!(
        openssl("pkey -in n1/key.pem -pubout").unwrap(),
        openssl("x509 -in n1/certificate.pem -noout -pubkey").unwrap()
    );
}
