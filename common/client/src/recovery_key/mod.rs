//! The recovery key: the owner's seed as one line of text, sealed if it has a passphrase.

mod age;

use std::path::{Path, PathBuf};

use holdproof_records::Secret;
use holdproof_runtime::{Identity, armour, files};
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

use crate::{config::Config, disk::fence::Fence, error::Error};

const KIND: &str = "recovery-key";
/// scrypt at 128 MiB. A file may ask for up to 1 GiB, as one sealed by the `age` tool might.
const WORK: u8 = 17;
const MOST_WORK: u8 = 20;

/// With this and an invite, [`Owner::recover`](crate::Owner::recover) brings everything back. Whoever
/// has it can read and delete all of the owner's files. Its methods block.
pub struct RecoveryKey {
    seed: Secret,
    /// Where it was taken from. It is not written there.
    home: Option<PathBuf>,
}

impl RecoveryKey {
    /// That of the owner in a home.
    pub fn of(config: &Config) -> Result<Self, Error> {
        Ok(Self { seed: config.identity()?.seed, home: Some(config.home.clone()) })
    }

    /// Writes it to a new file with mode 0600. If `passphrase` gives one, it is sealed with that.
    pub fn write<E: From<Error>>(
        &self,
        path: &Path,
        passphrase: impl FnOnce() -> Result<Option<Zeroizing<String>>, E>,
    ) -> Result<(), E> {
        if path.symlink_metadata().is_ok() {
            return Err(Error::KeyExists(path.into()).into());
        }
        if let Some(home) = &self.home {
            Fence::around(home, None)?.check(path)?;
        }
        let mut text = Zeroizing::new(format!("{}\n", *armour::wrap(KIND, self.seed.expose())));
        if let Some(passphrase) = passphrase()? {
            // The command line could never give such a one, so the key would be of no use to it.
            if passphrase.is_empty() || passphrase.contains('\n') {
                return Err(Error::OutOfRange("a passphrase must be one line, not empty").into());
            }
            text = age::seal(text.as_bytes(), &passphrase, WORK).into();
        }
        Ok(files::create_private(path, text.as_bytes()).map_err(Error::from)?)
    }

    /// Reads it, however it was saved. `passphrase` is called only if it is sealed.
    pub fn read<E: From<Error>>(
        path: &Path,
        passphrase: impl FnOnce() -> Result<Zeroizing<String>, E>,
    ) -> Result<Self, E> {
        let mut text = files::read_text(path).map_err(Error::from)?;
        if text.contains(age::BEGIN) {
            let opened = age::open(&text, &passphrase()?, MOST_WORK);
            let opened = opened.ok_or_else(|| Error::WrongPassphrase(path.into()))?;
            text = String::from_utf8_lossy(&opened).into_owned().into();
        }
        let seed = armour::unwrap(KIND, &text)
            .and_then(|bytes| Secret::parse(&bytes).map_err(|error| error.to_string()));
        Ok(Self {
            seed: seed.map_err(|problem| Error::InvalidKey(path.into(), problem))?,
            home: None,
        })
    }

    /// Makes it the seed of a home that has no other.
    pub(crate) fn install(&self, home: &Path) -> Result<(), Error> {
        let kept = Identity::keep_seed(home, &self.seed)?;
        match bool::from(kept.expose().ct_eq(self.seed.expose())) {
            true => Ok(()),
            false => Err(Error::HasOtherKeys(home.into())),
        }
    }
}
