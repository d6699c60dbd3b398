//! The CA's key and certificate, and those that it has replaced.
//!
//! All of it is in one file, so a replacement happens whole or not at all, and destroys the old key.

use std::{fs::File, path::Path, time::Duration};

use holdproof_proto::v1::{self as pb, succession::Predecessor};
use holdproof_records::{Timestamp, random};
use holdproof_runtime::{Credentials, Error, Peer, armour, files};
use prost::Message;
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, IsCa, Issuer, KeyPair,
    KeyUsagePurpose, PublicKeyData,
};
use time::OffsetDateTime;
use zeroize::Zeroizing;

const FILE: &str = "ca-key.pem";
const KIND: &str = "succession";
const LIFE: Duration = Duration::from_secs(50 * 365 * 86_400);
/// The longest chain that `rustls` follows has so many links.
const MAX_PREDECESSORS: usize = 6;

pub(crate) struct Ca {
    issuer: Issuer<'static, KeyPair>,
    succession: pb::Succession,
}

impl Ca {
    /// Makes the first one. Nothing was signed with a key that an interrupted attempt may have left.
    pub(crate) fn create(dir: &Path, name: &str) -> Result<Self, Error> {
        let (key, params) = (Credentials::new_key()?, own_params(name)?);
        let certificate = params.self_signed(&key).map_err(cannot_certify)?.pem();
        files::replace_private(&dir.join(FILE), Zeroizing::new(key.serialize_pem()).as_bytes())?;
        Ok(Self {
            issuer: Issuer::new(params, key),
            succession: pb::Succession { certificate, predecessors: Vec::new() },
        })
    }

    /// The first CA's file has only its key, so its certificate is `first`.
    pub(crate) fn load(dir: &Path, first: &str) -> Result<Self, Error> {
        let (path, text) = (dir.join(FILE), files::read_text(&dir.join(FILE))?);
        let invalid = |problem: String| Error::Invalid(format!("{}: {problem}", path.display()));
        let (key, rest) =
            text.split_at(text.find(&format!("holdproof-{KIND}-v")).unwrap_or(text.len()));
        let succession = match rest {
            "" => pb::Succession { certificate: first.into(), predecessors: Vec::new() },
            _ => Message::decode(&armour::unwrap(KIND, rest).map_err(invalid)?[..])
                .map_err(|error| invalid(error.to_string()))?,
        };
        let issuer = KeyPair::from_pem(key)
            .and_then(|key| Issuer::from_ca_cert_pem(&succession.certificate, key));
        Ok(Self { issuer: issuer.map_err(|error| invalid(error.to_string()))?, succession })
    }

    /// Puts a new one in its place. All earlier ones retire by `retires`.
    pub(crate) fn replace(dir: &Path, first: &str, retires: Timestamp) -> Result<(), Error> {
        // Of two replacements at once, one could lose the other's link.
        let lock = File::open(dir).and_then(|folder| folder.lock().map(|()| folder));
        let (_lock, old) = (lock.map_err(Error::at(dir))?, Self::load(dir, first)?);
        let key = Credentials::new_key()?;
        let mut params = own_params(&format!("Holdproof CA {}", hex::encode(random::<8>())))?;
        // No clock may find the link too new.
        params.not_before = OffsetDateTime::UNIX_EPOCH;
        let certificate = params.self_signed(&key).map_err(cannot_certify)?.pem();
        params.use_authority_key_identifier_extension = true;
        let link = params.signed_by(&key, &old.issuer).map_err(cannot_certify)?.pem();
        let last =
            Predecessor { certificate: old.succession.certificate, link, retires: retires.0 };
        let hasten = |it: Predecessor| Predecessor { retires: it.retires.min(retires.0), ..it };
        let predecessors =
            [last].into_iter().chain(old.succession.predecessors).take(MAX_PREDECESSORS);
        let succession =
            pb::Succession { certificate, predecessors: predecessors.map(hasten).collect() };
        let (key, succession) =
            (Zeroizing::new(key.serialize_pem()), armour::wrap(KIND, &succession.encode_to_vec()));
        let text = Zeroizing::new(format!("{}{}\n", *key, *succession));
        files::replace_private(&dir.join(FILE), text.as_bytes())
    }

    /// A certificate, and then the links that lead to it from each earlier CA.
    pub(crate) fn sign(
        &self,
        params: &CertificateParams,
        key: &impl PublicKeyData,
    ) -> Result<String, Error> {
        let own = params.signed_by(key, &self.issuer).map_err(cannot_certify)?.pem();
        Ok(self.succession.predecessors.iter().fold(own, |chain, it| chain + &it.link))
    }

    /// The certificates of the CAs that are accepted now, the current one first; and of the retired ones.
    pub(crate) fn accepted_and_retired(&self) -> (String, String) {
        let (mut accepted, mut retired) = (self.succession.certificate.clone(), String::new());
        for Predecessor { certificate, retires, .. } in &self.succession.predecessors {
            *(if *retires > Timestamp::now().0 { &mut accepted } else { &mut retired }) +=
                certificate;
        }
        (accepted, retired)
    }
}

fn own_params(name: &str) -> Result<CertificateParams, Error> {
    let mut params = params(name, &[], LIFE)?;
    // It may come to sign a link.
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
    Ok(params)
}

pub(crate) fn params(
    name: &str,
    hosts: &[String],
    life: Duration,
) -> Result<CertificateParams, Error> {
    let mut params = CertificateParams::new(hosts).map_err(cannot_certify)?;
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, name);
    params.serial_number = Some(random::<16>().to_vec().into());
    params.not_before = OffsetDateTime::now_utc() - Peer::BACKDATE;
    params.not_after = OffsetDateTime::now_utc() + life.min(LIFE);
    Ok(params)
}

pub(crate) fn cannot_certify(error: rcgen::Error) -> Error {
    Error::Invalid(format!("cannot make a certificate: {error}"))
}
