//! Chat services and email, as `tests/python/receivers.py` stands in for them.

use std::{
    fs,
    io::{BufRead, BufReader},
    path::PathBuf,
    process::{Child, Command, Stdio},
};

use serde_json::Value;

use crate::harness::{Backends, Cloud, Output, Owner, eventually, provided};

const HOSTILE: &str =
    "<!channel> <users/all> @everyone ``` [a](b) www.example.org {{DATE(x)}}\r\nBcc: x";
const PASSWORD: &str = "pass word-secret";

struct Receivers {
    process: Child,
    dir: PathBuf,
    /// For https, STARTTLS, and SMTP within TLS.
    ports: Vec<String>,
}

impl Receivers {
    fn start() -> (Cloud, Self) {
        let mut receivers = None;
        let cloud = Cloud::start_with(Backends::from_environment(), |cloud| {
            let (dir, mut python) = (cloud.path(""), Command::new(provided("TEST_PYTHON")));
            python.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/python/receivers.py")).arg(&dir);
            let mut process = python
                .stdin(Stdio::piped())
                .stdout(Stdio::piped())
                .stderr(Stdio::null())
                .spawn()
                .unwrap();
            let line = BufReader::new(process.stdout.take().unwrap())
                .lines()
                .next()
                .expect("it did not start");
            let ports = Vec::from_iter(line.unwrap().split(' ').map(String::from));
            fs::write(dir.join("password"), format!("{PASSWORD}\r\n")).unwrap();
            cloud
                .auditor
                .env
                .insert("SSL_CERT_FILE".into(), dir.join("ca.pem").display().to_string());
            cloud.auditor.set("webhook-hosts", "127.0.0.1,localhost");
            cloud.auditor.set("alert-delay", "1s");
            cloud.auditor.set("smtp-url", format!("smtp://127.0.0.1:{}", ports[1]));
            cloud.auditor.set("smtp-user", "user");
            cloud.auditor.set("smtp-password-file", dir.join("password").display());
            cloud.auditor.set("email-from", "Holdproof <audit@example.net>");
            cloud.auditor.set("email-domains", "example.org");
            receivers = Some(Self { process, dir, ports });
        });
        (cloud, receivers.unwrap())
    }

    fn url(&self, service: &str) -> String {
        format!(
            "https://user:{}@127.0.0.1:{}/{service}/path-secret",
            PASSWORD.replace(' ', "%20"),
            self.ports[0]
        )
    }

    /// What a service has taken that has these words.
    fn taken(&self, service: &str, words: &str) -> Vec<Value> {
        let all = fs::read_to_string(self.dir.join("taken")).unwrap_or_default();
        let all = all.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
        all.filter(|it| it["service"] == service && it["body"].as_str().unwrap().contains(words))
            .collect()
    }
}

impl Drop for Receivers {
    fn drop(&mut self) {
        self.process.kill().unwrap();
        self.process.wait().unwrap();
    }
}

/// Stores a folder of files with long and hostile names.
fn put_hostile(owner: &Owner, folder: &str, files: usize) {
    (0..files).for_each(|i| owner.write(&format!("{folder}/{i}{}{HOSTILE}", "&".repeat(60)), b"x"));
    owner.files(&format!("put {folder}"), 0);
}

#[test]
fn each_service_takes_an_alert_about_many_hostile_names_over_https() {
    let (cloud, receivers) = Receivers::start();
    let (owner, services) =
        (cloud.owner(), ["slack", "discord", "teams", "google-chat", "ntfy", "email"]);
    for service in services {
        put_hostile(&owner, service, 12);
    }
    cloud.store.list().iter().for_each(|object| cloud.store.delete(object));
    for service in services {
        let to = match service {
            "email" => "--email ward@example.org".into(),
            _ => format!("--webhook {} --webhook-format {service}", receivers.url(service)),
        };
        owner.files(&format!("delegate {service} --share-names {to}"), 0);
    }
    for service in services {
        eventually(service, || !receivers.taken(service, "damaged").is_empty());
        let taken = receivers.taken(service, "damaged").remove(0);
        let (headers, body) = (taken["headers"].as_str().unwrap(), taken["body"].as_str().unwrap());
        assert!(body.contains("Bcc: x") && body.contains("`holdproof repair NAME`"), "{body}");
        let live = ["<!", "<users", "@everyone", "``` [", "](", "www.", "{{", "\nBcc"];
        assert!(!live.iter().any(|it| body.contains(it)), "{body}");
        assert!(
            !headers.contains("Bcc")
                && !headers.contains("channel")
                && headers.contains("Holdproof"),
            "{headers}"
        );
    }
    assert!(
        receivers
            .taken("discord", "")
            .iter()
            .all(|it| it["path"] == "/discord/path-secret?wait=true")
    );

    // Two refuse the default body; and `localhost` is not the name in the certificate.
    owner.store(1000, "");
    for (url, words) in [
        (receivers.url("discord"), "400"),
        (receivers.url("google-chat"), "400"),
        (receivers.url("ntfy").replace("user:", "other:"), "401"),
        (receivers.url("slack").replace("127.0.0.1", "localhost"), "certificate"),
    ] {
        owner.file(&format!("delegate f --webhook {url}"), 0);
        assert!(!owner.run("alerts test f").expect(4).says(words).text().contains("-secret"));
    }
    assert!(!cloud.auditor.log().contains("-secret"));
}

#[test]
fn email_goes_over_tls_and_only_where_the_operator_allows() {
    let (mut cloud, receivers) = Receivers::start();
    let owner = cloud.owner();
    owner.store(1000, "");
    owner.run("delegate f --email a@example.com").expect(1).says("email-domains");
    owner.file("delegate f --email Ward@Example.org,nobody@example.org", 0);
    let tried = owner.file("alerts test f", 4)["destinations"].clone();
    assert!(
        tried[0]["delivered"] == true
            && tried[1]["reason"].as_str().unwrap().contains("No such user"),
        "{tried}"
    );
    owner.run("status").expect(0).says("the email to nobody@example.org has been failing");
    let mail = receivers.taken("email", "this is a test").remove(0);
    assert!(
        mail["path"] == "Ward@example.org"
            && mail["headers"].as_str().unwrap().contains("Subject: Holdproof: this is a test\n")
    );

    assert!(mail["headers"].as_str().unwrap().contains("MIME-Version: 1.0"));

    owner.file("delegate f --email ward@example.org", 0);
    let [starttls, within_tls] = [1, 2].map(|i| &receivers.ports[i]);
    for (key, value, code, words) in [
        ("smtp-url", format!("smtp://localhost:{starttls}"), 4, "certificate"),
        ("smtp-url", format!("smtps://127.0.0.1:{within_tls}"), 0, "delivered"),
        ("smtp-user", "other".into(), 4, "535"),
        ("email-domains", "example.com".into(), 4, "may not go to example.org"),
    ] {
        cloud.auditor.set(key, value);
        cloud.auditor.restart();
        owner.run("alerts test f").expect(code).says(words);
    }
    assert_eq!(receivers.taken("email", "").len(), 2);
    assert!(!cloud.auditor.log().contains("-secret"));
    cloud.auditor.stop();
    cloud.auditor.env.remove("HOLDPROOF_EMAIL_FROM");
    Output::of(&mut cloud.auditor.command("serve")).expect(1).says("`email-from`");
}
