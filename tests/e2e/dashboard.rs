//! The dashboard, over HTTP and in Chromium.

use axum::http::Method;

use crate::harness::{Backends, Cloud, Owner, eventually, web};

const HOSTILE: &str = "<img/src=x/onerror=document.title=7*6>&amp;\"'";

fn link(owner: &Owner, name: &str) -> String {
    owner.run(&format!("dashboard {name} --json")).expect(0).json()["url"].as_str().unwrap().into()
}

/// The dashboard's address, and a cookie for it.
pub(crate) fn log_in(owner: &Owner) -> (String, String) {
    let link = link(owner, "");
    let cookie = web::get(&link, "").headers["set-cookie"].to_str().unwrap().to_owned();
    assert!(cookie.contains("HttpOnly") && cookie.contains("SameSite"));
    (link.split_once("/login").unwrap().0.into(), cookie.split_once(';').unwrap().0.into())
}

#[test]
fn a_link_works_once_and_briefly_and_shows_nobody_elses_files() {
    let cloud = Cloud::start();
    let (owner, other) = (cloud.owner(), cloud.owner());
    owner.store(1000, "");
    owner.file("delegate f --share-names", 0);
    let (id, (site, cookie), (_, others)) =
        (owner.file_id().to_string(), log_in(&owner), log_in(&other));
    let once = link(&owner, "");
    let code_as_cookie = format!("holdproof={}", once.split_once("code=").unwrap().1);
    for path in ["/".into(), format!("/?q={id}"), format!("/files/{id}")] {
        let get = |cookie: &str| web::get(&format!("{site}{path}"), cookie);
        assert!(get(&cookie).body.contains("<bdi>f</bdi>"), "{path}");
        assert!(!get(&others).body.contains("<bdi>"), "{path}");
        for stranger in ["", "holdproof=", &code_as_cookie] {
            let page = get(stranger);
            assert!(
                page.status == 401
                    && page.headers["content-security-policy"]
                        .to_str()
                        .unwrap()
                        .starts_with("default-src 'none'")
            );
        }
    }
    assert_eq!(web::get(&format!("{site}/files/{id}"), &others).status, 404);
    assert_eq!([(); 2].map(|()| web::get(&once, "").status), [303, 401]);
    assert_eq!(
        web::get(&format!("{site}/login?code={}", cookie.split_once('=').unwrap().1), "").status,
        401
    );
    assert!(!cloud.auditor.log().contains(cookie.split_once('=').unwrap().1));

    web::request(Method::POST, &format!("{site}/logout"), &cookie);
    assert_eq!([&cookie, &others].map(|cookie| web::get(&site, cookie).status), [401, 200]);
    let late = link(&owner, "");
    cloud.auditor.database.run("UPDATE logins SET expires = 1");
    assert_eq!([web::get(&site, &others).status, web::get(&late, "").status], [401, 401]);
}

#[test]
fn trouble_comes_first_and_the_rest_is_searched_and_paged() {
    let cloud = Cloud::start();
    let owner = cloud.owner();
    (0..60).for_each(|number| owner.write(&format!("d/Scan-{number:02}"), b"x"));
    owner.write("d/z_100%", &[0; 5000]);
    owner.files("put d", 0);
    cloud.store.flip_a_bit();
    owner.files("delegate d --share-names", 0);
    let (site, cookie) = log_in(&owner);
    let page = |query: &str| web::get(&format!("{site}/?{query}"), &cookie).body;
    let names = |query: &str| -> Vec<String> {
        page(query)
            .split("<bdi>d/")
            .skip(1)
            .map(|rest| rest.split_once('<').unwrap().0.into())
            .collect()
    };
    eventually("all are audited", || names("health=unchecked").is_empty());
    assert!(page("").contains("1 of 61 files is damaged") && page("").contains("page=2"));
    assert_eq!(names("")[..2], ["z_100%", "Scan-00"]);
    assert_eq!(
        ["", "page=2", "page=3", "q=sCAN-1", "q=%25", "q=_", "health=damaged"]
            .map(|query| names(query).len()),
        [50, 11, 0, 10, 1, 1, 1]
    );
    assert_eq!(names("page=-1&q=%00&health=%FF").len(), 50);
    assert_eq!(names("page=4294967295").len(), 0);
    owner.file("revoke d/z_100%", 0);
    assert!(page("").contains("All 60 files are intact"));
}

#[test]
fn in_a_browser_names_stay_text_and_the_page_refreshes_itself() {
    let cloud = Cloud::start();
    let owner = cloud.owner();
    owner.write("f", b"content");
    owner.file(&format!("put f --name {HOSTILE}"), 0);
    cloud.store.flip_a_bit();
    owner.files("delegate --all --share-names", 0);
    eventually("it is damaged", || owner.run("status").code == Some(3));
    let pages_served = || cloud.auditor.log().matches("a page was served").count();
    for (name, words) in [("", "Your file is damaged"), (HOSTILE, "holdproof repair")] {
        let before = pages_served();
        let seen =
            web::browse(&link(&owner, name), 12).says(words).says("<bdi>&lt;img/src=x/onerror");
        assert!(
            seen.text().contains(r#"role="alert" hidden"#) && !seen.text().contains("CONSOLE"),
            "{}",
            seen.text()
        );
        assert!(pages_served() >= before + 3);
    }
}

#[test]
fn a_page_that_cannot_be_refreshed_says_so() {
    let cloud = Cloud::start();
    let link = link(&cloud.owner(), "");
    std::thread::scope(|scope| {
        // The page's clock races ahead, and stops only while a request is out.
        let browser = scope.spawn(|| web::browse(&link, 2000));
        eventually("it has its page", || cloud.auditor.log().contains("a page was served"));
        cloud.auditor.database.run("ALTER TABLE logins RENAME TO gone");
        browser.join().unwrap().says("What you see is out of date");
    });
}

#[test]
fn with_no_dashboard_the_command_says_who_can_change_that() {
    let cloud = Cloud::start_with(Backends::from_environment(), |cloud| {
        cloud.auditor.env.remove("HOLDPROOF_DASHBOARD_LISTEN");
    });
    cloud.owner().run("dashboard").expect(1).says("dashboard-listen");
}
