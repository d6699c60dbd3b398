//! A further storage server, and what an owner has at each.

use std::fs;

use holdproof_records::{Row, Table, Version};
use holdproof_runtime::Role;
use object_store::path::Path;

use super::{Backends, Cloud, Owner, Service, Store};

pub(crate) struct Provider {
    pub(crate) service: Service,
    pub(crate) store: Store,
}

impl Cloud {
    /// Enrols and starts one, with a database and a store of its own.
    pub(crate) fn provider(&self, name: &str) -> Provider {
        self.provider_with(name, Backends::from_environment(), |_| {})
    }

    pub(crate) fn provider_with(
        &self,
        name: &str,
        backends: Backends,
        configure: impl FnOnce(&mut Service),
    ) -> Provider {
        let mut service =
            Service::new(self.path(&super::unique()), Role::Storage, backends.postgres);
        let invite = service.dir.with_extension("invite");
        let words = format!("invite --role storage --name {name} --url {}", service.url());
        fs::write(&invite, self.operate(&words).expect(0).stdout).unwrap();
        service.set("invite", invite.display());
        let store = Store::new(&mut service, backends.s3);
        configure(&mut service);
        service.start();
        Provider { service, store }
    }
}

impl Provider {
    pub(crate) fn object(&self, row: Row) -> Path {
        self.store.object(&self.service, row)
    }

    pub(crate) fn lose(&self, row: Row) {
        self.store.delete(&self.object(row));
    }
}

impl Owner {
    /// The signed version and the record table of each volume that it has at a provider.
    pub(crate) fn volumes_at(&self, provider: &str) -> Vec<(Version, Vec<Row>)> {
        let select = format!(
            "SELECT watched.version, content FROM files JOIN watched ON watched.file = id
             JOIN watched_pages ON watched_pages.file = id WHERE provider = '{provider}' ORDER BY id <> collection, name"
        );
        let volume = |(version, page): (Vec<u8>, _)| {
            let version = Version::decode(&version).unwrap();
            let rows = Table::from_pages(version.commit(), vec![page]).unwrap().rows().to_vec();
            (version, rows)
        };
        self.catalog().pairs(&select).into_iter().map(volume).collect()
    }

    /// Those of one file.
    pub(crate) fn rows_of(&self, name: &str, provider: &str) -> Vec<Row> {
        let copies = self.file(&format!("ls {name}"), 0)["copies"].as_array().unwrap().clone();
        let is_its = |version: &Version| {
            copies.iter().any(|it| it["id"] == version.commit().file.to_string())
        };
        self.volumes_at(provider).into_iter().find(|(version, _)| is_its(version)).unwrap().1
    }

    pub(crate) fn rows_at(&self, provider: &str) -> Vec<Row> {
        self.volumes_at(provider).into_iter().flat_map(|(_, rows)| rows).collect()
    }
}
