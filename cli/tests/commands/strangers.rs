//! A client with another cluster's certificate, or none, gets nothing from a real node.

use std::io::Read;
use std::net::{SocketAddr, TcpStream};
use std::path::Path;
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::{
    ClientConfig, ClientConnection, DigitallySignedStruct, Error, SignatureScheme, StreamOwned,
};

use crate::support::{Cluster, MAX_WAIT};

#[test]
fn only_a_certificate_of_the_cluster_gets_an_answer() {
    let cluster = Cluster::start(1);
    let address = cluster.address(1);
    cluster.ok("put k v");
    cluster
        .sandbox
        .ok(&format!("cluster init other --node n1={address}"));
    for command in ["get k", "scan", "put k changed"] {
        let ran = cluster.run(&format!("{command} --cluster other/admin.toml --timeout 2"));
        assert_eq!(ran.exits(5).text(), "");
    }
    assert_eq!(cluster.ok("get k"), "v");

    // That client also distrusts the node. This one does not, so the refusal is the node's own.
    assert!(gets_a_byte(address, Some(&cluster.credential())));
    assert!(!gets_a_byte(
        address,
        Some(&cluster.sandbox.path("other/admin.toml"))
    ));
    assert!(!gets_a_byte(address, None));
}

/// A node greets a caller that it accepts.
fn gets_a_byte(address: SocketAddr, credential: Option<&Path>) -> bool {
    #[expect(deprecated, reason = "nodes use this provider")]
    let builder =
        ClientConfig::builder_with_provider(Arc::new(rustls::crypto::ring::default_provider()))
            .with_safe_default_protocol_versions()
            .unwrap()
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(TrustsAnyNode));
    let mut config = match credential {
        Some(file) => {
            let certificate = CertificateDer::from_pem_file(file).unwrap();
            builder
                .with_client_auth_cert(
                    vec![certificate],
                    PrivateKeyDer::from_pem_file(file).unwrap(),
                )
                .unwrap()
        }
        None => builder.with_no_client_auth(),
    };
    config.alpn_protocols = vec![b"quorate/1".to_vec()];
    let connection = ClientConnection::new(Arc::new(config), address.ip().into()).unwrap();
    let socket = TcpStream::connect(address).unwrap();
    socket.set_read_timeout(Some(MAX_WAIT)).unwrap();
    StreamOwned::new(connection, socket)
        .read_exact(&mut [0])
        .is_ok()
}

#[derive(Debug)]
struct TrustsAnyNode;

impl ServerCertVerifier for TrustsAnyNode {
    fn verify_server_cert(
        &self,
        _: &CertificateDer,
        _: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        unreachable!("nodes speak only TLS 1.3")
    }

    fn verify_tls13_signature(
        &self,
        _: &[u8],
        _: &CertificateDer,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        Ok(HandshakeSignatureValid::assertion())
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        vec![SignatureScheme::ED25519]
    }
}
