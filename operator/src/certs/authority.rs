//! The operator's own certificate authorities, and the schedule on which they succeed each other.
//!
//! ```text
//! first   |------ signs -------------------|---|
//! second                   |--- trusted ---|------ signs ---------|---|
//!         0                50%             90% 100%
//! ```
//!
//! An injected pod keeps the bundle that it was created with. So a successor is trusted for 40%
//! of a lifetime (four years by default) before it signs anything.

use std::time::{Duration, SystemTime};

use anyhow::Context;
use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    KeyUsagePurpose,
};
use ring::hmac;
use rustls::{pki_types::PrivatePkcs8KeyDer, sign::CertifiedKey};
use serde::{Deserialize, Serialize};

/// Certificates are valid from this long ago, for clients whose clocks are behind.
const CLOCK_SKEW: Duration = Duration::from_secs(3600);

/// One authority with its private key. It has no `Debug`, so that the key cannot reach a log.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Authority {
    certificate: String,
    key: String,
    /// Seconds since the epoch.
    created: u64,
    /// In seconds.
    lifetime: u64,
}

impl Authority {
    fn generate(now: SystemTime, lifetime: Duration) -> anyhow::Result<Self> {
        let created = seconds(now);
        let mut params = CertificateParams::default();
        let name = format!("Hitlane CA {created}");
        params.distinguished_name.push(DnType::CommonName, name);
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        params.not_before = (now - CLOCK_SKEW).into();
        params.not_after = (now + lifetime).into();
        let key = new_key()?;
        Ok(Self {
            certificate: params.self_signed(&key)?.pem(),
            key: key.serialize_pem(),
            created,
            lifetime: lifetime.as_secs(),
        })
    }

    /// The part of its lifetime that has passed.
    fn age(&self, now: SystemTime) -> f64 {
        seconds(now).saturating_sub(self.created) as f64 / self.lifetime.max(1) as f64
    }

    fn issuer(&self) -> anyhow::Result<Issuer<'static, KeyPair>> {
        let key = KeyPair::from_pem(&self.key)?;
        Ok(Issuer::from_ca_cert_pem(&self.certificate, key)?)
    }
}

/// The authorities that clients should trust, oldest first.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Authorities(Vec<Authority>);

impl Authorities {
    /// Reads what `serde_json` wrote, and checks that each authority can sign.
    pub fn parse(json: &[u8]) -> anyhow::Result<Self> {
        let all: Self = serde_json::from_slice(json)?;
        all.0.iter().try_for_each(|a| a.issuer().map(drop))?;
        Ok(all)
    }

    /// The set as it should be at `now`: without the expired, and with a successor if one is due.
    pub fn advanced(&self, now: SystemTime, lifetime: Duration) -> anyhow::Result<Self> {
        let mut all = self.0.clone();
        all.retain(|authority| authority.age(now) < 1.0);
        if all.last().is_none_or(|newest| newest.age(now) >= 0.5) {
            all.push(Authority::generate(now, lifetime)?);
        }
        Ok(Self(all))
    }

    /// The certificates to trust, as PEM.
    pub fn bundle(&self) -> String {
        self.0.iter().map(|a| a.certificate.as_str()).collect()
    }

    /// The certificate of the authority that signs at `now`.
    pub fn signer(&self, now: SystemTime) -> Option<&str> {
        Some(&self.signing(now)?.certificate)
    }

    /// A secret that every replica has, and that says nothing of the authorities' keys.
    pub fn shared_secret(&self) -> hmac::Key {
        let oldest = self.0.first().map_or("", |authority| &authority.key);
        hmac::Key::new(hmac::HMAC_SHA256, oldest.as_bytes())
    }

    fn signing(&self, now: SystemTime) -> Option<&Authority> {
        self.0.iter().find(|a| a.age(now) < 0.9).or(self.0.last())
    }

    /// A fresh key, and a server certificate for it under `names`.
    pub fn issue(
        &self,
        names: &[String],
        now: SystemTime,
        lifetime: Duration,
    ) -> anyhow::Result<CertifiedKey> {
        let issuer = self.signing(now).context("no authority yet")?.issuer()?;
        let mut params = CertificateParams::new(names)?;
        let subject = &mut params.distinguished_name;
        subject.push(DnType::CommonName, "hitlane-operator");
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
        params.use_authority_key_identifier_extension = true;
        params.not_before = (now - CLOCK_SKEW).into();
        params.not_after = (now + lifetime).into();
        let key = new_key()?;
        let chain = vec![params.signed_by(&key, &issuer)?.der().clone()];
        let key = PrivatePkcs8KeyDer::from(key.serialize_der()).into();

        Ok(CertifiedKey::from_der(
            chain,
            key,
            &hitlane_daemon::tls::crypto(),
        )?)
    }
}

/// Not rcgen's default of P-384, which stock Envoy does not offer and which costs several times as
/// much in each handshake.
fn new_key() -> Result<KeyPair, rcgen::Error> {
    KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)
}

/// Seconds since the epoch.
pub fn seconds(time: SystemTime) -> u64 {
    let since = time.duration_since(SystemTime::UNIX_EPOCH);
    since.unwrap_or_default().as_secs()
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use rustls::RootCertStore;
    use rustls::client::WebPkiServerVerifier;
    use rustls::client::danger::ServerCertVerifier;
    use rustls::pki_types::pem::PemObject;
    use rustls::pki_types::{CertificateDer, ServerName, UnixTime};

    use super::*;

    const DAY: Duration = Duration::from_secs(86_400);
    const NAME: &str = "hitlane-operator.hitlane-system.svc";

    fn day(n: u32) -> SystemTime {
        SystemTime::UNIX_EPOCH + DAY * (20_000 + n)
    }

    fn trusts(bundle: &str, key: &CertifiedKey, now: SystemTime) -> bool {
        let mut roots = RootCertStore::empty();
        for certificate in CertificateDer::pem_slice_iter(bundle.as_bytes()) {
            roots.add(certificate.unwrap()).unwrap();
        }
        let provider = hitlane_daemon::tls::crypto();
        let verifier = WebPkiServerVerifier::builder_with_provider(Arc::new(roots), provider);
        let now = UnixTime::since_unix_epoch(Duration::from_secs(seconds(now)));
        let name = ServerName::try_from(NAME).unwrap();
        let verifier = verifier.build().unwrap();
        let verified = verifier.verify_server_cert(&key.cert[0], &[], &name, &[], now);
        verified.is_ok()
    }

    #[test]
    fn a_bundle_stays_good_for_two_fifths_of_a_lifetime() {
        let mut all = Authorities::default();
        let mut bundles = Vec::new();
        for n in 0..250 {
            all = all.advanced(day(n), DAY * 100).unwrap();
            assert!(all.0.len() <= 2);
            bundles.push(all.bundle());
            let key = all.issue(&[NAME.into()], day(n), DAY).unwrap();
            let old = &bundles[n.saturating_sub(40) as usize];
            assert!(trusts(old, &key, day(n)), "day {n}");
            assert_eq!(trusts(&bundles[0], &key, day(n)), n < 90, "day {n}");
            assert!(!trusts(old, &key, day(n + 2)), "it outlived its lifetime");
        }
    }

    #[test]
    fn an_operator_that_was_off_past_every_expiry_starts_afresh() {
        let old = Authorities::default().advanced(day(0), DAY).unwrap();
        let new = old.advanced(day(9), DAY).unwrap();
        let key = new.issue(&[NAME.into()], day(9), DAY).unwrap();
        assert!(trusts(&new.bundle(), &key, day(9)));
        assert_eq!(new.0.len(), 1);
        assert!(
            key.key
                .choose_scheme(&[rustls::SignatureScheme::ECDSA_NISTP256_SHA256])
                .is_some()
        );
    }

    #[test]
    fn a_damaged_key_is_refused() {
        let mut all = Authorities::default().advanced(day(0), DAY).unwrap();
        assert!(Authorities::parse(&serde_json::to_vec(&all).unwrap()).is_ok());
        all.0[0].key.truncate(60);
        assert!(Authorities::parse(&serde_json::to_vec(&all).unwrap()).is_err());
    }
}
