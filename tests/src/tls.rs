//! Certificates for HTTPS on loopback.

use std::path::PathBuf;
use std::sync::Arc;

use rustls::pki_types::PrivateKeyDer;
use tempfile::TempDir;

/// A self-signed certificate with its key, in memory and in PEM files.
pub struct Certificate {
    pair: rcgen::CertifiedKey<rcgen::KeyPair>,
    folder: TempDir,
}

impl Certificate {
    /// A certificate for these host names and addresses.
    pub fn new(names: &[&str]) -> Self {
        let names: Vec<_> = names.iter().map(|name| name.to_string()).collect();
        let pair = rcgen::generate_simple_self_signed(names).unwrap();
        let certificate = Self { pair, folder: tempfile::tempdir().unwrap() };
        std::fs::write(certificate.cert_file(), certificate.pair.cert.pem()).unwrap();
        std::fs::write(certificate.key_file(), certificate.pair.signing_key.serialize_pem())
            .unwrap();
        certificate
    }

    /// The file for `tls_cert`, and for the `ca_file` of whoever should trust it.
    pub fn cert_file(&self) -> PathBuf {
        self.folder.path().join("cert.pem")
    }

    /// The file for `tls_key`.
    pub fn key_file(&self) -> PathBuf {
        self.folder.path().join("key.pem")
    }

    pub(crate) fn server_config(&self) -> Arc<rustls::ServerConfig> {
        let key = PrivateKeyDer::Pkcs8(self.pair.signing_key.serialize_der().into());
        #[allow(deprecated, reason = "ring is the provider that the daemons use")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let builder = rustls::ServerConfig::builder_with_provider(provider);
        let builder = builder.with_safe_default_protocol_versions().unwrap().with_no_client_auth();
        Arc::new(builder.with_single_cert(vec![self.pair.cert.der().clone()], key).unwrap())
    }
}
