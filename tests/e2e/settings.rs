//! Flags, variables and configuration files.

use std::fs;

use crate::harness::{Cloud, Output, binary, provided};

#[test]
fn a_flag_beats_a_variable_which_beats_the_file() {
    let scratch = tempfile::tempdir().unwrap();
    let saved_by_windows = "\u{FEFF}# settings\r\n\r\ndir = 'from-file'\r\nlog_format = 'json'\r\n";
    let utf16: Vec<u8> = saved_by_windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    fs::write(scratch.path().join("c.toml"), utf16).unwrap();
    let mut serve = binary("holdproof-auditor");
    serve.current_dir(&scratch).args(["serve", "--listen", "127.0.0.1:0", "--config", "c.toml"]);
    Output::of(&mut serve).expect(1).says("from-file has no keys").says("invite --role auditor");
    Output::of(serve.env("HOLDPROOF_DIR", "from-variable"))
        .expect(1)
        .says("from-variable has no keys");
    Output::of(serve.args(["--dir", "from-flag"])).expect(1).says("from-flag has no keys");
}

#[test]
fn a_bad_setting_names_its_key_and_the_fix_but_no_secret() {
    let scratch = tempfile::tempdir().unwrap();
    let serve = || {
        let mut serve = binary("holdproof-storage");
        serve.current_dir(&scratch).arg("serve").env("HOLDPROOF_CONFIG", "c.toml");
        serve
    };
    for (file, key, fix) in [
        ("", "HOLDPROOF_DIR", "required"),
        ("dir = 'd'\nlisten = '7401'", "`listen`", "like 0.0.0.0:7401"),
        ("dir = 'd'\ndrain = 5", "HOLDPROOF_DRAIN", "like 90s"),
        ("dir = 'd'\nlog = 'loud'", "`log`", "error, warn, info"),
        ("dir = 'd'\nlog-format = 'xml'", "`log-format`", "text, json"),
        ("dir = 'd'\nlisen = 'x'", "`lisen` is not a setting", "listen, log"),
        ("[dir]\na = 1", "`dir`", "text in quotes"),
        ("dir = 'd'\ndatabase = postgres://u:hunter2@h/d", "line 2", "key = \"value\""),
    ] {
        fs::write(scratch.path().join("c.toml"), file).unwrap();
        let output = Output::of(&mut serve()).expect(2).says(key).says(fix);
        assert!(!output.stderr.contains("hunter2"));
    }
    fs::write(scratch.path().join("c.toml"), "dir = 'd'\ndatabase = 'postgres://u:hunter2@h/d'")
        .unwrap();
    let help =
        Output::of(serve().arg("--help").env("HOLDPROOF_DATABASE", "postgres://u:hunter2@h/d"));
    assert!(!help.expect(0).says("HOLDPROOF_DATABASE").text().contains("hunter2"));
    let flagged = Output::of(serve().args(["--database", "postgres://u:hunter2@h/d"]));
    assert!(!flagged.expect(2).says("must not be on the command line").stderr.contains("hunter2"));
}

#[test]
fn a_setting_that_fails_at_the_start_is_named_too() {
    let mut cloud = Cloud::start();
    Output::of(&mut cloud.storage.command("serve"))
        .expect(1)
        .says("`listen`")
        .says("choose another");
    cloud.storage.stop();
    let no_such_database = provided("TEST_POSTGRES").replace('@', ":hunter2@") + "/absent";
    for (variable, value, fix) in [
        ("HOLDPROOF_DATABASE", "mysql://u:hunter2@h/d", "postgres://user@host"),
        ("HOLDPROOF_DATABASE", &no_such_database, "the database name"),
        ("HOLDPROOF_OBJECTS", "ftp://h/d", "s3://bucket"),
        ("HOLDPROOF_DISABLE_SCHEMES", "rot13", "this release has algebraic"),
    ] {
        let output = Output::of(cloud.storage.command("serve").env(variable, value));
        assert!(!output.expect(1).says(variable).says(fix).stderr.contains("hunter2"));
    }
    let mut wrong = binary("holdproof-auditor");
    wrong.args(["serve", "--listen", "127.0.0.1:0", "--dir"]).arg(&cloud.storage.dir);
    Output::of(&mut wrong).expect(1).says("keys of the storage server");
}
