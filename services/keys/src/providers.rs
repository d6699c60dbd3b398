//! Which storage servers there are. The roster has their names and keys. Their addresses are in the
//! key server's folder, since an invite is made with no database.

use std::path::{Path, PathBuf};

use holdproof_proto::v1::list_providers_response::Provider;
use holdproof_runtime::{Error, ProviderName, RpcError, ServiceUrl, blocking, files};
use serde::{Deserialize, Serialize};

use crate::{Service, roster};

const FORMAT: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Address {
    format: u32,
    url: ServiceUrl,
}

pub(crate) fn set_url(dir: &Path, name: &ProviderName, url: &ServiceUrl) -> Result<(), Error> {
    let (path, address) = (path(dir, name), Address { format: FORMAT, url: url.clone() });
    let text = toml::to_string(&address).map_err(|error| Error::Invalid(error.to_string()))?;
    files::create_private_dir(files::parent(&path))?;
    files::replace_private(&path, text.as_bytes())
}

pub(crate) fn url(dir: &Path, name: &ProviderName) -> Result<Option<ServiceUrl>, Error> {
    let path = path(dir, name);
    if !path.exists() {
        return Ok(None);
    }
    let invalid = |problem: &str| Error::Invalid(format!("{}: {problem}", path.display()));
    let Address { format, url } =
        toml::from_str(&files::read_text(&path)?).map_err(|error| invalid(error.message()))?;
    if format > FORMAT {
        return Err(invalid("written by a newer release; upgrade Holdproof"));
    }
    Ok(Some(url))
}

fn path(dir: &Path, name: &ProviderName) -> PathBuf {
    dir.join("providers").join(format!("{name}.toml"))
}

impl Service {
    pub(crate) async fn providers(&self) -> Result<Vec<Provider>, RpcError> {
        let (keys, authority) = (roster::providers(&self.db).await?, self.authority());
        let list = move || {
            let listed = keys.into_iter().filter_map(|(name, key)| {
                let url = authority.provider_url(&name);
                let url =
                    url.inspect_err(|error| tracing::error!(%error, "a provider is not listed"));
                Some(Provider {
                    name: name.to_string(),
                    url: url.ok()?.to_string(),
                    key: key.to_vec(),
                })
            });
            listed.collect()
        };
        Ok(blocking(list).await)
    }
}
