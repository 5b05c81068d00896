//! Reading certificates and keys, deciding which servers to trust, and saying in plain words what is wrong with them.

use std::fmt::Display;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{WebPkiServerVerifier, verify_server_name};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::sign::CertifiedKey;
use rustls::{CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};

/// Debian's trusted authorities. `SSL_CERT_FILE` names another file.
const SYSTEM_AUTHORITIES: &str = "/etc/ssl/certs/ca-certificates.crt";
const REMEDY: &str = "make one with `openssl req -x509 -newkey rsa:2048 -nodes -days 365 -subj /CN=HOST \
                      -addext subjectAltName=DNS:HOST,IP:ADDRESS -keyout key.pem -out certificate.pem`";

fn unusable(what: &str, path: &Path, cause: impl Display) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidInput, format!("cannot use {} as a PEM {what}: {cause}", path.display()))
}

fn read(path: &Path) -> io::Result<Vec<CertificateDer<'static>>> {
    match CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>) {
        Ok(found) if found.is_empty() => Err(unusable("certificate", path, "it holds none")),
        found => found.map_err(|cause| unusable("certificate", path, cause)),
    }
}

/// A listener's certificates with their key.
pub fn identity(chain: &Path, key: &Path, provider: &CryptoProvider) -> io::Result<CertifiedKey> {
    let certificates = read(chain)?;
    let secret = PrivateKeyDer::from_pem_file(key).map_err(|cause| unusable("private key", key, cause))?;
    CertifiedKey::from_der(certificates, secret, provider).map_err(|error| match error {
        Error::InvalidCertificate(_) => unusable("certificate", chain, explain(&error)),
        Error::InconsistentKeys(_) => {
            unusable("private key", key, format!("it is not the key of the first certificate in {}", chain.display()))
        }
        _ => unusable("private key", key, error),
    })
}

/// A fault of a certificate for which rustls has no name of its own.
fn unnamed_fault(error: &Error) -> Option<&webpki::Error> {
    let Error::InvalidCertificate(CertificateError::Other(other)) = error else { return None };
    other.0.downcast_ref()
}

pub fn explain(error: &Error) -> String {
    match (unnamed_fault(error), error) {
        (Some(webpki::Error::UnsupportedCertVersion), _) => {
            format!("the certificate is of X.509 version 1, and only version 3 can name a host; {REMEDY}")
        }
        (Some(webpki::Error::CaUsedAsEndEntity), _) => {
            "the server's certificate is an authority's; to trust it, add ?ca=FILE with that very certificate".into()
        }
        (_, Error::InvalidCertificate(CertificateError::UnknownIssuer)) => {
            "no trusted authority has signed the server's certificate; add ?ca=FILE with the one that has".into()
        }
        (_, Error::InvalidCertificate(CertificateError::NotValidForNameContext { presented, .. }))
            if presented.is_empty() =>
        {
            format!("the server's certificate has no subjectAltName, and its CN does not count; {REMEDY}")
        }
        _ => error.to_string(),
    }
}

/// The usual checks, with one exception: a server may present a trusted authority's own certificate. `openssl req -x509`
/// marks what it makes as an authority's, and the server still has to prove that it holds the key.
#[derive(Debug)]
pub struct Verifier {
    authorities: Vec<CertificateDer<'static>>,
    usual: Arc<WebPkiServerVerifier>,
}

impl Verifier {
    /// Without a file, it trusts the system's authorities.
    pub fn load(path: Option<&Path>, provider: Arc<CryptoProvider>) -> io::Result<Self> {
        let system = || std::env::var_os("SSL_CERT_FILE").map_or(SYSTEM_AUTHORITIES.into(), PathBuf::from);
        let path = path.map_or_else(system, Path::to_path_buf);
        let (authorities, mut roots) = (read(&path)?, RootCertStore::empty());
        roots.add_parsable_certificates(authorities.iter().cloned());
        let usual = WebPkiServerVerifier::builder_with_provider(roots.into(), provider).build();
        Ok(Self { authorities, usual: usual.map_err(|cause| unusable("certificate", &path, cause))? })
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        match self.usual.verify_server_cert(certificate, intermediates, name, ocsp, now) {
            // The dates are checked before this fault is found, and the name after it.
            Err(error)
                if matches!(unnamed_fault(&error), Some(webpki::Error::CaUsedAsEndEntity))
                    && self.authorities.iter().any(|authority| authority == certificate) =>
            {
                verify_server_name(&ParsedCertificate::try_from(certificate)?, name)?;
                Ok(ServerCertVerified::assertion())
            }
            verdict => verdict,
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.usual.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.usual.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.usual.supported_verify_schemes()
    }
}
