//! The storage server's objects, reached behind its back.

use std::io::{Read, Write};

use futures::TryStreamExt;
use object_store::{
    ObjectMeta, ObjectStore, ObjectStoreExt, aws::AmazonS3Builder, local::LocalFileSystem,
    path::Path,
};

use super::{Service, block_on, provided, unique};

pub(crate) struct Store(Box<dyn ObjectStore>);

fn is_marker(path: &Path) -> bool {
    path.filename().is_some_and(|name| name.starts_with("store-"))
}

impl Store {
    pub(super) fn new(storage: &mut Service, s3: bool) -> Self {
        if !s3 {
            let folder = storage.dir.join("objects");
            std::fs::create_dir_all(&folder).unwrap();
            return Self(Box::new(LocalFileSystem::new_with_prefix(folder).unwrap()));
        }
        let (address, bucket) = (provided("TEST_S3"), unique());
        let mut socket = std::net::TcpStream::connect(&address).unwrap();
        write!(socket, "PUT /{bucket} HTTP/1.0\r\nHost: {address}\r\nContent-Length: 0\r\n\r\n")
            .unwrap();
        let mut reply = String::new();
        socket.read_to_string(&mut reply).unwrap();
        assert!(reply.contains(" 200 "), "{reply}");

        let endpoint = format!("http://{address}");
        storage.set("objects", format!("s3://{bucket}/some/prefix"));
        storage.set("s3-endpoint", &endpoint);
        storage.env.insert("AWS_ACCESS_KEY_ID".into(), "test".into());
        storage.env.insert("AWS_SECRET_ACCESS_KEY".into(), "s3-secret-for-tests".into());
        let builder = AmazonS3Builder::new().with_endpoint(endpoint).with_allow_http(true);
        let builder = builder
            .with_bucket_name(bucket)
            .with_access_key_id("test")
            .with_secret_access_key("test");
        holdproof_runtime::install_tls_provider();
        Self(Box::new(builder.build().unwrap()))
    }

    /// The objects, largest first.
    pub(crate) fn list(&self) -> Vec<Path> {
        let mut objects: Vec<ObjectMeta> = block_on(self.0.list(None).try_collect()).unwrap();
        objects.retain(|object| !is_marker(&object.location));
        objects.sort_by_key(|object| std::cmp::Reverse(object.size));
        objects.into_iter().map(|object| object.location).collect()
    }

    /// The object in which `storage` holds a chunk.
    pub(crate) fn object(&self, storage: &Service, row: holdproof_records::Row) -> Path {
        // One query, since other owners may be adding rows.
        let chunks = storage.database.pairs("SELECT id, object FROM chunks ORDER BY object");
        let (_, name) = chunks.into_iter().find(|(id, _)| *id == row.id.0).unwrap();
        self.list()
            .into_iter()
            .find(|object| object.filename() == Some(&hex::encode(&name)))
            .unwrap()
    }

    pub(crate) fn marker(&self) -> Option<Path> {
        let all: Vec<ObjectMeta> = block_on(self.0.list(None).try_collect()).unwrap();
        all.into_iter().map(|object| object.location).find(is_marker)
    }

    pub(crate) fn read(&self, object: &Path) -> Vec<u8> {
        block_on(async { self.0.get(object).await?.bytes().await }).unwrap().into()
    }

    pub(crate) fn write(&self, object: &Path, bytes: Vec<u8>) {
        block_on(self.0.put(object, bytes.into())).unwrap();
    }

    pub(crate) fn delete(&self, object: &Path) {
        block_on(self.0.delete(object)).unwrap();
    }

    /// Changes the largest object, and gives what is needed to undo that.
    pub(crate) fn damage(&self, change: impl FnOnce(&mut Vec<u8>)) -> (Path, Vec<u8>) {
        self.damage_in(self.list().remove(0), change)
    }

    pub(crate) fn damage_in(
        &self,
        object: Path,
        change: impl FnOnce(&mut Vec<u8>),
    ) -> (Path, Vec<u8>) {
        let original = self.read(&object);
        let mut bytes = original.clone();
        change(&mut bytes);
        self.write(&object, bytes);
        (object, original)
    }

    pub(crate) fn flip_a_bit(&self) -> (Path, Vec<u8>) {
        self.damage(|bytes| {
            let middle = bytes.len() / 2;
            bytes[middle] ^= 4;
        })
    }
}
