//! The arguments that choose providers.

use clap::Args;
use holdproof_client::ProviderName;

use super::{Chosen, FileCommand};

#[derive(Args)]
pub(crate) struct At {
    /// Use only the copy at this provider
    #[arg(long, value_name = "A")]
    provider: Option<ProviderName>,
}

#[derive(Args)]
pub(crate) struct To {
    /// Keep a copy at each of these providers; see `holdproof providers` [default: unchanged, or storage for a new one]
    #[arg(long, value_name = "A[,B]", value_delimiter = ',')]
    pub(crate) to: Vec<ProviderName>,
}

/// Files, or one copy of each.
#[derive(Args)]
#[group(skip)]
pub(crate) struct Copies<Files: Args> {
    #[command(flatten)]
    pub(crate) files: Files,
    #[command(flatten)]
    at: At,
}

#[derive(Args)]
pub(crate) struct Copy {
    #[command(flatten)]
    pub(crate) files: Chosen,
    /// The providers that are to have a copy; see `holdproof providers`
    #[arg(long, value_name = "A[,B]", value_delimiter = ',', required = true)]
    pub(crate) to: Vec<ProviderName>,
}

#[derive(Args)]
pub(crate) struct Rm {
    #[command(flatten)]
    pub(crate) files: Chosen,
    /// Remove only the copy at this provider, once another has been checked in full
    #[arg(long, value_name = "A")]
    pub(crate) provider: Option<ProviderName>,
    /// Do so even if it has changes that no other copy has
    #[arg(long, requires = "provider")]
    pub(crate) drop_changes: bool,
}

impl FileCommand {
    /// The provider that it is confined to.
    pub(crate) fn provider(&self) -> Option<ProviderName> {
        let at = match self {
            Self::Rm(rm) => return rm.provider.clone(),
            Self::Snapshots { at, .. } => at,
            Self::Diff(it) => &it.at,
            Self::Get(it) => &it.at,
            Self::Ls(it) => &it.at,
            Self::Audit(it) => &it.at,
            Self::Status(it) => &it.at,
            Self::History(it) => &it.at,
            Self::Verify(it) | Self::Locate(it) => &it.at,
            Self::Repair(it) => &it.at,
            Self::Publish(it) | Self::ExportEvidence(it) => &it.at,
            _ => return None,
        };
        at.provider.clone()
    }
}
