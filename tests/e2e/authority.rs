//! Replacing the CA.

use std::{fs, process::Command};

use holdproof_proto::v1::{self as pb, auditor_client::AuditorClient, keys_client::KeysClient};
use holdproof_records::{Digest, Enrolment, Secret, Signed, SigningKey};
use holdproof_runtime::{Credentials, Identity, Link, Peer, Role, Trust};
use rcgen::{CertificateParams, Issuer, KeyPair, SanType};

use crate::harness::{Cloud, Output, Owner, block_on, clock, eventually, provided};

fn has_moved(cloud: &Cloud, party: &Identity) -> bool {
    party.trust.credentials().ca == cloud.keys.identity().trust.credentials().ca
        && !party.trust.wants_renewal()
}

/// Waits until the services accept just so many CAs, and have certificates from the newest.
fn replace(cloud: &Cloud, flags: &str, accepted: usize) {
    let ca = || cloud.keys.identity().trust.credentials().ca;
    let before = ca();
    cloud.operate(&format!("replace-ca {flags}")).expect(0);
    eventually("all have moved", || {
        let (now, services) = (ca(), [&cloud.keys, &cloud.storage, &cloud.auditor]);
        let is_new = now != before && now.matches("BEGIN").count() == accepted;
        is_new && services.iter().all(|it| has_moved(cloud, &it.identity()))
    });
}

/// Its next command asks the key server first.
fn after_a_while(owner: &mut Owner) -> &Owner {
    owner.env = clock(30);
    owner
}

#[test]
fn no_audit_is_missed_and_an_owner_who_was_away_comes_back_with_no_invite() {
    let cloud = Cloud::start();
    let (mut owner, mut away, invite) = (cloud.owner(), cloud.owner(), cloud.invite(Role::Owner));
    let content = away.store(1000, "");
    owner.store(1000, "");
    owner.file("delegate f --every 1s", 0);
    let (unaware, unused) = (owner.identity(), cloud.invite(Role::Owner));

    replace(&cloud, "", 2);
    let mut auditor = AuditorClient::new(cloud.auditor.link(&unaware).transport());
    block_on(auditor.identify(pb::IdentifyRequest {})).expect("each accepts the other");
    let newcomer = cloud.newcomer();
    newcomer.run(&format!("init --invite {}", invite.display())).expect(0);
    newcomer.store(1000, "");
    after_a_while(&mut owner).await_passes(1);
    assert!(has_moved(&cloud, &owner.identity()));
    assert!(owner.verdicts().iter().all(|verdict| verdict == "passed"));

    replace(&cloud, "--overlap 1s", 1);
    after_a_while(&mut away).assert_holds("f", &content);
    assert!(has_moved(&cloud, &away.identity()));
    cloud.newcomer().run(&format!("init --invite {}", unused.display())).expect(1).says("retired");
    owner.run(&format!("rejoin --invite {}", cloud.invite(Role::Owner).display())).expect(0);
    owner.await_passes(1);
}

#[test]
fn a_stolen_key_gets_nothing_once_it_is_replaced() {
    let cloud = Cloud::start();
    let (mut owner, insider) = (cloud.owner(), cloud.party(Role::Owner));
    let content = owner.store(1000, "");
    let (ca, key) = (
        owner.identity().trust.credentials().ca,
        fs::read_to_string(cloud.keys.dir.join("ca-key.pem")),
    );
    let stolen = Issuer::from_ca_cert_pem(&ca, KeyPair::from_pem(&key.unwrap()).unwrap()).unwrap();
    let forge = |peer: &Peer| {
        let (mut params, key) = (CertificateParams::default(), Credentials::new_key().unwrap());
        params.subject_alt_names =
            peer.uris().map(|uri| SanType::URI(uri.try_into().unwrap())).into();
        params.not_before = rcgen::date_time_ymd(2020, 1, 1);
        let certificate = params.signed_by(&key, &stolen).unwrap().pem();
        Trust::new(Credentials { ca: ca.clone(), certificate, key: key.serialize_pem().into() })
            .unwrap()
    };
    let link = |trust: &Trust, role, url: String| {
        block_on(async { Link::new(trust, role, &url.parse().unwrap()) }).unwrap().transport()
    };
    let connect =
        |trust: &Trust| AuditorClient::new(link(trust, Role::Auditor, cloud.auditor.url()));
    let is_served =
        |mut auditor: AuditorClient<_>| block_on(auditor.identify(pb::IdentifyRequest {})).is_ok();
    let victim = owner.identity().trust.holder();
    let open = connect(&forge(&victim));
    assert!(is_served(open.clone()));
    // A ticket would let its holder back in with no certificate.
    let script = "import socket, ssl, sys
tls = ssl.create_default_context(cafile='ca.pem'); tls.load_cert_chain('tls.pem'); tls.set_alpn_protocols(['h2'])
link = tls.wrap_socket(socket.create_connection(('127.0.0.1', sys.argv[1])), server_hostname=sys.argv[2])
link.recv(1); print(link.session.has_ticket)";
    let (mut python, auditor) = (Command::new(provided("TEST_PYTHON")), &cloud.auditor);
    python.args([
        "-c",
        script,
        &auditor.port.to_string(),
        &auditor.identity().trust.holder().hosts[0],
    ]);
    Output::of(python.current_dir(owner.home())).expect(0).says("False");

    replace(&cloud, "--stolen", 1);
    assert!(!is_served(open) && !is_served(connect(&forge(&victim))));
    let (stranger, inside) = (SigningKey::from_seed(&Secret::random()), insider.trust.holder());
    for (peer, key, renews) in [
        (victim.clone(), &stranger, false),
        (
            Peer { party: Some(stranger.party()), enrolment: Digest([7; 32]), ..victim.clone() },
            &stranger,
            false,
        ),
        (Peer { role: Role::Auditor, ..inside.clone() }, &insider.key, false),
        (inside, &insider.key, true),
    ] {
        let mut keys = KeysClient::new(link(&forge(&peer), Role::Keys, cloud.keys.url()));
        block_on(keys.list_revoked(pb::ListRevokedRequest {})).unwrap();
        assert!(block_on(keys.list_providers(pb::ListProvidersRequest {})).is_err());
        let enrolment =
            Some(Signed::new(Enrolment { id: peer.enrolment, tls_key: [4; 65] }, key).to_wire());
        assert_eq!(
            block_on(keys.renew(pb::RenewRequest { enrolment })).is_ok(),
            renews,
            "{peer:?}"
        );
    }
    assert!(!cloud.operate("parties").expect(0).text().contains(&stranger.party().to_string()));
    after_a_while(&mut owner).assert_holds("f", &content);
    assert!(!owner.identity().trust.credentials().ca.contains(&ca));
}
