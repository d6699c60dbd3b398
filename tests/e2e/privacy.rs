//! What the services must never hold.

use std::fs;

use crate::harness::{Cloud, Service, files_under};

const NAME: &str = "oncology-ward-admissions";
const TEXT: &str = "patient 4711 was admitted on a Tuesday; ";

/// Its folder, its database and its log.
fn everything_at(service: &Service) -> Vec<u8> {
    let files = files_under(&service.dir).into_iter().flat_map(|path| {
        [path.as_os_str().as_encoded_bytes().to_vec(), fs::read(path).unwrap_or_default()].concat()
    });
    files.chain(service.database.dump()).chain(service.log().into_bytes()).collect()
}

fn holds(haystack: &[u8], needle: &[u8]) -> bool {
    [needle, hex::encode(needle).as_bytes()]
        .iter()
        .any(|it| haystack.windows(it.len()).any(|at| at == *it))
}

#[test]
fn no_plaintext_name_or_key_reaches_a_service_that_should_not_have_it() {
    let cloud = Cloud::start();
    let owner = cloud.owner();
    owner.write(NAME, TEXT.repeat(2000).as_bytes());
    for words in ["put", "audit", "delegate --every 1s", "get -o copy", "status", "history"] {
        owner.file(&format!("{words} {NAME}"), 0);
    }
    let audit_key = owner.catalog().blobs("SELECT audit_key FROM watched").remove(0);
    let objects = cloud.store.list().into_iter().flat_map(|object| cloud.store.read(&object));
    let storage: Vec<u8> = everything_at(&cloud.storage).into_iter().chain(objects).collect();
    let (auditor, keys) = (everything_at(&cloud.auditor), everything_at(&cloud.keys));
    for held in [&storage, &auditor, &keys] {
        for secret in [NAME.as_bytes(), TEXT.as_bytes(), owner.identity().seed.expose()] {
            assert!(!holds(held, secret));
        }
    }
    assert!(!holds(&storage, &audit_key) && !holds(&keys, &audit_key));
    assert!(!holds(cloud.auditor.log().as_bytes(), &audit_key));

    // The search does find what is there.
    assert!(holds(&auditor, &audit_key) && holds(&storage, &owner.file_id().0));
    owner.file(&format!("delegate {NAME} --share-names"), 0);
    assert!(holds(&cloud.auditor.database.dump(), NAME.as_bytes()));
    assert!(!holds(cloud.auditor.log().as_bytes(), NAME.as_bytes()));
}
