//! The TOML file of settings.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::Path,
};

/// Each key that is set, with its value as a flag would give it.
pub(super) type Values = BTreeMap<String, String>;

/// Reads the text of the file at `path`. No error quotes a value, which may be a password.
pub(super) fn parse(path: &Path, text: &str, known: &BTreeSet<String>) -> Result<Values, String> {
    let table: toml::Table = text.parse().map_err(|error: toml::de::Error| {
        let before = text.get(..error.span().unwrap_or_default().start).unwrap_or_default();
        let (line, problem) = (before.split('\n').count(), error.message());
        format!("{}, line {line}: {problem}; write `key = \"value\"`", path.display())
    })?;
    let mut values = Values::new();
    for (written, value) in table {
        let at = format!("{}: `{written}`", path.display());
        let key = written.replace('_', "-");
        if !known.contains(&key) {
            let known: Vec<&str> = known.iter().map(String::as_str).collect();
            return Err(format!("{at} is not a setting; these are: {}", known.join(", ")));
        }
        let items = value.as_array().map_or(std::slice::from_ref(&value), Vec::as_slice);
        let items = items.iter().map(scalar).collect::<Option<Vec<String>>>();
        let items = items.filter(|items| !items.is_empty());
        let items = items.ok_or_else(|| format!("{at} must be text in quotes, or a list of it"))?;
        if values.insert(key, items.join(",")).is_some() {
            return Err(format!("{at} is set twice; remove one"));
        }
    }
    Ok(values)
}

fn scalar(value: &toml::Value) -> Option<String> {
    match value {
        toml::Value::String(text) => Some(text.trim().to_owned()),
        toml::Value::Integer(_) | toml::Value::Boolean(_) => Some(value.to_string()),
        _ => None,
    }
}
