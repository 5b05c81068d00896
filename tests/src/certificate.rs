//! Certificates for TLS listeners.

use std::process::Command;

use crate::run;

/// Writes a fresh self-signed certificate for 127.0.0.1, and its key, to these paths.
pub fn make_certificate(certificate: &str, key: &str) {
    let request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=nmdb \
                   -addext subjectAltName=IP:127.0.0.1,DNS:localhost -addext basicConstraints=CA:FALSE";
    run(Command::new("openssl").args(request.split_whitespace()).args(["-out", certificate, "-keyout", key]));
}
