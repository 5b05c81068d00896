//! The certificates and the login with which etcd is reached.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use etcd_client::{Certificate, ConnectOptions, Identity, TlsOptions};

#[derive(Clone, clap::Args)]
pub struct Access {
    /// Trust the certificates in this PEM file for an https:// etcd
    #[arg(long, env = "NMDB_ETCD_CA", value_name = "FILE")]
    etcd_ca: Option<PathBuf>,
    /// Show etcd the client certificate in this PEM file
    #[arg(long, env = "NMDB_ETCD_CERTIFICATE", value_name = "FILE", requires_all = ["etcd_key", "etcd_ca"])]
    etcd_certificate: Option<PathBuf>,
    /// That certificate's private key
    #[arg(long, env = "NMDB_ETCD_KEY", value_name = "FILE", requires = "etcd_certificate")]
    etcd_key: Option<PathBuf>,
    /// Log in to etcd as this user
    #[arg(long, env = "NMDB_ETCD_USER", value_name = "NAME", requires = "etcd_password_file")]
    etcd_user: Option<String>,
    /// That user's password is in this file
    #[arg(long, env = "NMDB_ETCD_PASSWORD_FILE", value_name = "FILE", requires = "etcd_user")]
    etcd_password_file: Option<PathBuf>,
}

fn read_pem(path: &Path, label: &str) -> Result<String> {
    let text = std::fs::read_to_string(path).with_context(|| format!("cannot read {}", path.display()))?;
    ensure!(text.contains(&format!("{label}-----")), "{} holds no {label} in the PEM format", path.display());
    Ok(text.trim_start_matches('\u{feff}').into())
}

impl Access {
    /// Fails if one of the files cannot be used, or does not suit one of the URLs.
    pub fn check(&self, urls: &[String]) -> Result<()> {
        urls.iter().try_for_each(|url| self.options(url).map(drop))
    }

    /// The files are read for each connection, so renewing them needs no restart.
    pub(crate) fn options(&self, url: &str) -> Result<ConnectOptions> {
        let mut options = ConnectOptions::new();
        if let Some(authority) = &self.etcd_ca {
            ensure!(!url.starts_with("http://"), "{url} has no TLS; write https://, or leave --etcd-ca out");
            let mut tls = TlsOptions::new().ca_certificate(Certificate::from_pem(read_pem(authority, "CERTIFICATE")?));
            if let Some((certificate, key)) = self.etcd_certificate.as_ref().zip(self.etcd_key.as_ref()) {
                let (certificate, key) = (read_pem(certificate, "CERTIFICATE")?, read_pem(key, "PRIVATE KEY")?);
                tls = tls.identity(Identity::from_pem(certificate, key));
            }
            options = options.with_tls(tls);
        } else {
            ensure!(!url.starts_with("https://"), "{url} needs --etcd-ca, with the certificates to trust");
        }
        if let Some((user, path)) = self.etcd_user.as_ref().zip(self.etcd_password_file.as_ref()) {
            let password = String::from_utf8(nmdb_client::read_password(path)?);
            let password = password.with_context(|| format!("the password in {} is not UTF-8", path.display()))?;
            options = options.with_user(user, password).with_auto_token_refresh(true);
        }
        Ok(options)
    }
}
