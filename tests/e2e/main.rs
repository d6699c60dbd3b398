//! End-to-end tests of the real binaries, over real TLS.
//!
//! `TEST_ENGINE=postgres` and `TEST_STORE=s3` run the same tests on Postgres and on S3.
//! `scripts/test` starts both and runs every combination that matters.
#![allow(clippy::unwrap_used)]

mod access;
mod alerts;
mod attributes;
mod auditor;
mod authority;
mod certificates;
mod cheats;
mod collections;
mod copies;
mod coverage;
mod crashes;
mod dashboard;
mod databases;
mod debts;
mod dedup;
mod downloads;
mod evidence;
mod exhaustion;
mod field_cases;
mod files;
mod formats;
mod harness;
mod home;
mod hostile;
mod library;
mod limits;
mod load;
mod local;
mod log;
mod losses;
mod marker;
mod messages;
mod older;
mod operations;
mod places;
mod privacy;
mod public;
mod python;
mod quotas;
mod recovery;
mod repair;
mod s3;
mod schedules;
mod schemes;
mod settings;
mod small_files;
mod streams;
mod tables;
mod tokens;
mod toy_scheme;
mod tutorial;
mod updates;
mod uploads;
mod verdicts;
