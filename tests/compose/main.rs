//! The real compose files, on a real Docker engine. `make test-compose` builds the image first.
#![allow(clippy::unwrap_used)]

#[path = "../e2e/harness/port.rs"]
mod port;
mod project;

use crate::project::{Project, eventually};

const SERVICES: [&str; 3] = ["keys", "storage", "auditor"];

#[test]
fn up_gives_a_confined_cloud_whose_data_survives_down() {
    let cloud = Project::up(&[]);

    // The commands of docs/guides/deploy.md, with the command line on the host and then in a container.
    cloud.shell("$COMPOSE exec -T keys holdproof-keys invite | holdproof init --invite -");
    cloud.shell("holdproof put README.md && holdproof delegate README.md --every 1s");
    cloud.shell(
        "$COMPOSE exec -T keys holdproof-keys invite | $COMPOSE run --rm -T cli init --invite -",
    );
    cloud.shell(
        "$COMPOSE run --rm -T cli put README.md && $COMPOSE run --rm -T cli delegate README.md",
    );
    eventually("the container's file is intact", || {
        cloud.shell("$COMPOSE run --rm -T cli status").starts_with("intact")
    });
    eventually("the host's file is intact", || cloud.health() == ["intact"]);
    let page =
        cloud.shell("curl --silent --noproxy '*' --location --cookie '' $(holdproof dashboard)");
    assert!(page.contains("Your file is intact"), "{page}");

    for service in SERVICES.into_iter().chain(["postgres"]) {
        assert_ne!(cloud.shell(&format!("$COMPOSE exec -T {service} id -u")), "0", "{service}");
    }
    for (service, port) in SERVICES.into_iter().zip(7400..) {
        assert!(cloud.shell(&format!("$COMPOSE port {service} {port}")).starts_with("127.0.0.1:"));
        let seeds = cloud.shell(&format!(
            "$COMPOSE exec -T {service} find /data -name seed.key -o -name '*-password'"
        ));
        assert!(
            seeds.lines().count() == 2
                && seeds.lines().all(|path| path.starts_with(&format!("/data/{service}/")))
        );
        for database in SERVICES.into_iter().chain(["postgres"]) {
            let psql = format!(
                "PGPASSWORD=$(cat /passwords/{service}) psql -h postgres -U {service} -c \"\" {database}"
            );
            let entered =
                cloud.try_shell(&format!("$COMPOSE exec -T postgres sh -c '{psql}'")).is_ok();
            assert_eq!(entered, database == service, "{service} into {database}");
        }
        let password = cloud.shell(&format!("$COMPOSE exec -T postgres cat /passwords/{service}"));
        assert!(
            password.len() == 48
                && !cloud.shell("$COMPOSE logs; $COMPOSE config").contains(&password)
        );
    }

    for interruption in
        ["$COMPOSE restart postgres", "$COMPOSE --profile cli down && $COMPOSE up -d"]
    {
        cloud.shell(interruption);
        cloud.await_healthy();
        cloud.await_more_passes();
        cloud.shell("holdproof get README.md -o - | cmp - README.md");
    }
    cloud.shell("$COMPOSE run --rm -T cli audit --full --all");

    cloud.shell("install -D -m 644 README.md $SCRATCH/place/README.md");
    cloud.shell(
        "HOLDPROOF_PLACE=$SCRATCH/place $COMPOSE -f docker-compose.yml -f deploy/compose/in-place.yml up -d",
    );
    cloud.await_healthy();
    cloud.shell("holdproof adopt files && holdproof get files/README.md -o - | cmp - README.md");
    assert_eq!(cloud.count("audit_log WHERE verdict = 2"), 0);
}

#[test]
fn replicas_record_each_audit_once_and_survive_a_kill_and_a_partition() {
    // More files than one auditor runs at once.
    const FILES: u64 = 24;
    let cloud = Project::up(&["deploy/compose/scale-out.yml"]);
    cloud.shell("$COMPOSE exec -T keys holdproof-keys invite | holdproof init --invite -");
    cloud.shell(&format!("mkdir $SCRATCH/d && for i in $(seq {FILES}); do head -c 50000 /dev/urandom >$SCRATCH/d/$i; done"));
    cloud.shell("holdproof put $SCRATCH/d && holdproof delegate d --every 2s");
    eventually("both auditors have worked", || {
        cloud.count("audit_log") >= FILES * 8
            && ["auditor", "auditor-2"].iter().all(|it| cloud.logged(it, "audited") > 0)
    });

    // Each audit that either server answered is in the log once, and none ran before it was due.
    cloud.shell("$COMPOSE stop auditor auditor-2");
    let answered =
        cloud.logged("storage", "Storage/Prove") + cloud.logged("storage-2", "Storage/Prove");
    assert_eq!(cloud.count("audit_log WHERE verdict = 1"), answered);
    assert_eq!(
        cloud.count("audit_log"),
        cloud.logged("auditor", "audited") + cloud.logged("auditor-2", "audited")
    );
    let too_soon = "(SELECT time - MIN(time) OVER (PARTITION BY file) AS age, number FROM audit_log) AS audits \
                    WHERE age < (number - 2) * 1800";
    assert_eq!(cloud.count(too_soon), 0);
    cloud.shell("$COMPOSE start auditor auditor-2");
    cloud.await_healthy();

    // Kill an auditor that has challenges out. Each must still be answered, exactly once.
    cloud.shell("$COMPOSE stop auditor && $COMPOSE pause storage storage-2");
    eventually("every file has a challenge out", || {
        cloud.count("watched WHERE pending IS NOT NULL") == FILES
    });
    cloud.sql("CREATE TABLE open AS SELECT file, pending FROM watched");
    cloud.shell("$COMPOSE start auditor");
    cloud.shell("$COMPOSE kill auditor-2 && $COMPOSE unpause storage storage-2");
    // In a `PendingAudit`, the seed follows the id, the time and two headers.
    let answers = "open JOIN audit_log USING (file) WHERE verdict = 1 \
                   AND position(substring(pending FROM 30 FOR 32) IN entry) > 0";
    eventually("every challenge is answered", || cloud.count(answers) >= FILES);
    cloud.await_more_passes();
    assert_eq!(cloud.count(answers), FILES);
    assert!(cloud.logged("auditor", "late=true") >= FILES, "the survivor took over");

    // Either storage server is enough.
    cloud.shell("$COMPOSE kill storage");
    cloud.await_more_passes();
    cloud.shell("$COMPOSE start storage && $COMPOSE kill storage-2");
    cloud.await_more_passes();

    // Cut the remaining one off.
    let unanswered = cloud.count("audit_log WHERE verdict = 3");
    cloud.shell(
        "docker network disconnect ${COMPOSE_PROJECT_NAME}_default $($COMPOSE ps -q storage)",
    );
    eventually("audits go unanswered", || cloud.count("audit_log WHERE verdict = 3") > unanswered);
    eventually("every file is overdue", || cloud.health() == ["overdue"]);
    cloud.shell("docker network connect --alias storage ${COMPOSE_PROJECT_NAME}_default $($COMPOSE ps -q storage)");
    eventually("every file is intact again", || cloud.health() == ["intact"]);
    assert_eq!(cloud.count("audit_log WHERE verdict = 2"), 0);
}

#[test]
fn a_second_provider_is_healed_and_can_be_lost_with_all_its_volumes() {
    let cloud = Project::up(&["deploy/compose/second-provider.yml"]);
    cloud.shell("$COMPOSE exec -T keys holdproof-keys invite | holdproof init --invite -");
    cloud.shell("holdproof snapshot docs --to storage,storage2 && holdproof delegate docs --every 1s --full-every 1s --heal");
    let shows = |words: &str| cloud.shell("holdproof status || true").contains(words);
    let restores = |flags: &str| {
        cloud.shell(&format!(
            "out=$(mktemp -up $SCRATCH) && holdproof get docs -o $out {flags} && diff -r docs $out"
        ))
    };
    cloud.shell("$COMPOSE exec -T storage2 sh -c 'rm $(ls /data/objects/v1/*/* -S | head -1)'");
    eventually("it is healed", || {
        cloud.shell("holdproof history docs").contains("healed 1 chunk from storage")
    });
    restores("--provider storage2");

    cloud.shell("$COMPOSE kill storage2 postgres2 && $COMPOSE rm --force storage2 postgres2 setup");
    cloud
        .shell("docker volume rm ${COMPOSE_PROJECT_NAME}_{storage2,objects2,postgres2,passwords2}");
    eventually("that copy is overdue", || {
        shows("overdue    docs at storage2") && shows("good copies: 1 of 2")
    });
    restores("");

    // What comes up under its name has other keys, and never had the copy.
    cloud.shell("$COMPOSE up -d storage2");
    cloud.await_healthy();
    let said = cloud.try_shell("holdproof repair docs").unwrap_err();
    assert!(said.contains("is now a server with other keys"), "{said}");
    cloud.shell("holdproof rm docs --provider storage2 && holdproof copy docs --to storage2");
    eventually("both are audited", || {
        shows("intact     docs at storage2") && shows("good copies: 2 of 2")
    });
    restores("--provider storage2");
    cloud.shell(
        "$COMPOSE exec -T keys holdproof-keys invite | $COMPOSE run --rm -T cli init --invite -",
    );
    cloud.shell("$COMPOSE run --rm -T cli put README.md --to storage2");
}
