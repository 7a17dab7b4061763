//! Mutual TLS 1.3, in which each side must show a chain that leads to the cluster's root.
//!
//! Host names play no part: a node is known by its key. Expiry and revocation are checked after the
//! handshake, so that the refusal can say what is wrong.

use std::io;
use std::sync::Arc;

use quorate_engine::{Error, Result};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{WebPkiSupportedAlgorithms, ring, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{
    AlertDescription, CertificateError, ClientConfig, CommonState, DigitallySignedStruct,
    DistinguishedName, ServerConfig, SignatureScheme,
};
use tokio::io::BufReader;
use tokio::net::TcpStream;
use tokio_rustls::{TlsAcceptor, TlsConnector, TlsStream};

use quorate_protocol::catalog::FeatureLevel;
use quorate_protocol::identity::{Chain, Credential, Role, Root};
use quorate_protocol::runtime::{Caller, Refusal};

/// rustls reads 4 KiB at a time, which would be a system call each without a buffer.
const SOCKET_BUFFER_BYTES: usize = 64 << 10;
/// The most that rustls queues for the socket.
const ENCRYPTED_BUFFER_BYTES: usize = 512 << 10;

pub(super) type Stream = TlsStream<BufReader<TcpStream>>;

/// The name, in ALPN, of all that a connection carries at `level`.
pub fn wire_version(level: FeatureLevel) -> Vec<u8> {
    format!("quorate/{level}").into_bytes()
}

/// One credential's settings for both ends of a connection.
pub struct Tls {
    root: Root,
    client: Arc<ClientConfig>,
    server: Arc<ServerConfig>,
}

impl Tls {
    /// Offers every level that this release supports. The highest that both ends offer is used.
    pub fn new(credential: &Credential) -> Result<Self> {
        Self::offering(FeatureLevel::supported(), credential)
    }

    /// Offers `levels`, the preferred first. Tests play another release with this.
    pub fn offering(
        levels: impl IntoIterator<Item = FeatureLevel>,
        credential: &Credential,
    ) -> Result<Self> {
        Self::configure(levels.into_iter().map(wire_version).collect(), credential)
            .map_err(|error| Error::invalid(format!("the credential cannot be used: {error}")))
    }

    fn configure(versions: Vec<Vec<u8>>, credential: &Credential) -> Result<Self, rustls::Error> {
        #[allow(
            deprecated,
            reason = "ring has no post-quantum key exchange, as the docs state"
        )]
        let provider = Arc::new(ring::default_provider());
        let verifier = Arc::new(ChainVerifier {
            root: credential.root.clone(),
            algorithms: provider.signature_verification_algorithms,
        });
        let chain = || {
            credential
                .chain
                .der()
                .iter()
                .map(|der| der.to_vec().into())
                .collect()
        };
        let key = || PrivatePkcs8KeyDer::from(credential.key.to_pkcs8().to_vec()).into();
        let mut client = ClientConfig::builder_with_provider(Arc::clone(&provider))
            .with_protocol_versions(&[&rustls::version::TLS13])?
            .dangerous()
            .with_custom_certificate_verifier(verifier.clone())
            .with_client_auth_cert(chain(), key())?;
        let mut server = ServerConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&rustls::version::TLS13])?
            .with_client_cert_verifier(verifier)
            .with_single_cert(chain(), key())?;
        client.alpn_protocols.clone_from(&versions);
        server.alpn_protocols = versions;
        // A resumed TLS session would skip the check of the certificates.
        client.resumption = rustls::client::Resumption::disabled();
        server.send_tls13_tickets = 0;
        client.enable_sni = false;
        Ok(Self {
            root: credential.root.clone(),
            client: Arc::new(client),
            server: Arc::new(server),
        })
    }

    /// Dials `address`, and returns which node of the cluster answered. The caller must check that
    /// it is the expected one.
    pub async fn connect(&self, address: &str) -> io::Result<(Stream, Caller)> {
        let socket = buffered(TcpStream::connect(address).await?)?;
        let name = ServerName::try_from("quorate").map_err(io::Error::other)?;
        let connector = TlsConnector::from(Arc::clone(&self.client));
        let mut stream = connector.connect(name, socket).await?;
        stream
            .get_mut()
            .1
            .set_buffer_limit(Some(ENCRYPTED_BUFFER_BYTES));
        let node = self.peer(stream.get_ref().1)?;
        Ok((stream.into(), node))
    }

    /// Runs the server's side of the handshake, and returns who the caller proved to be.
    pub(super) async fn accept(&self, socket: TcpStream) -> io::Result<(Stream, Caller)> {
        let acceptor = TlsAcceptor::from(Arc::clone(&self.server));
        let mut stream = acceptor.accept(buffered(socket)?).await?;
        stream
            .get_mut()
            .1
            .set_buffer_limit(Some(ENCRYPTED_BUFFER_BYTES));
        let caller = self.peer(stream.get_ref().1)?;
        Ok((stream.into(), caller))
    }

    fn peer(&self, session: &CommonState) -> io::Result<Caller> {
        let agreed = session.alpn_protocol();
        let level = FeatureLevel::supported().find(|&level| agreed == Some(&wire_version(level)));
        let level = level.ok_or_else(|| io::Error::other(rustls::Error::NoApplicationProtocol))?;
        let chain = Chain::from_der(session.peer_certificates().unwrap_or_default());
        let principal = self.root.verify(&chain).map_err(io::Error::other)?;
        Ok(Caller {
            principal,
            chain,
            level,
        })
    }
}

fn buffered(socket: TcpStream) -> io::Result<BufReader<TcpStream>> {
    socket.set_nodelay(true)?;
    Ok(BufReader::with_capacity(SOCKET_BUFFER_BYTES, socket))
}

/// Turns a failure to open a connection into the refusal that its requests get.
pub(super) fn refusal_for(error: &io::Error) -> Refusal {
    use rustls::Error::{AlertReceived, InvalidCertificate, NoApplicationProtocol};
    match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(InvalidCertificate(_)) => Refusal::NotPermitted(
            "the node is not of the cluster that issued this credential".into(),
        ),
        Some(AlertReceived(AlertDescription::AccessDenied)) => {
            Refusal::NotPermitted("the node's cluster did not issue this credential".into())
        }
        Some(NoApplicationProtocol | AlertReceived(AlertDescription::NoApplicationProtocol)) => {
            let why = "shares no wire version with this program; upgrade the older of the two";
            Refusal::Unreachable(why.into())
        }
        _ if error.raw_os_error().is_some() => Refusal::Unreachable(error.kind().to_string()),
        _ => Refusal::Unreachable(error.to_string()),
    }
}

/// Accepts a certificate chain that leads to the cluster's root. A server's must be a node's.
#[derive(Debug)]
struct ChainVerifier {
    root: Root,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ChainVerifier {
    fn role(&self, own: &CertificateDer, above: &[CertificateDer]) -> Result<Role, rustls::Error> {
        let chain = Chain::from_der([own].into_iter().chain(above));
        let principal = self.root.verify(&chain).map_err(|_| refused())?;
        Ok(principal.role)
    }
}

fn refused() -> rustls::Error {
    CertificateError::ApplicationVerificationFailure.into()
}

/// The part of a verifier that checks that the peer holds its certificate's key.
macro_rules! verify_handshake_signatures {
    () => {
        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer,
            _: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, rustls::Error> {
            Err(refused())
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            certificate: &CertificateDer,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, rustls::Error> {
            verify_tls13_signature(message, certificate, signature, &self.algorithms)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            vec![SignatureScheme::ED25519]
        }
    };
}

impl ServerCertVerifier for ChainVerifier {
    fn verify_server_cert(
        &self,
        own: &CertificateDer,
        above: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        match self.role(own, above)? {
            Role::Node => Ok(ServerCertVerified::assertion()),
            Role::Client => Err(refused()),
        }
    }

    verify_handshake_signatures!();
}

impl ClientCertVerifier for ChainVerifier {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        own: &CertificateDer,
        above: &[CertificateDer],
        _: UnixTime,
    ) -> Result<ClientCertVerified, rustls::Error> {
        self.role(own, above)
            .map(|_| ClientCertVerified::assertion())
    }

    verify_handshake_signatures!();
}
