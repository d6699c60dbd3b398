//! The first line of a file that holds one message.

use holdproof_records::Error;

/// A kind of file, which starts with its name and the number of its format.
pub(crate) struct Kind {
    pub(crate) title: &'static str,
    pub(crate) magic: &'static [u8],
    pub(crate) format: &'static [u8],
}

impl Kind {
    pub(crate) fn wrap(&self, body: &[u8]) -> Vec<u8> {
        [self.magic, self.format, body].concat()
    }

    pub(crate) fn body<'a>(&self, file: &'a [u8]) -> Result<&'a [u8], Error> {
        let rest = file.strip_prefix(self.magic).ok_or(Error::Malformed(self.title))?;
        rest.strip_prefix(self.format).ok_or_else(|| {
            let number = |line: &[u8]| {
                let end = line.iter().take(10).position(|byte| *byte == b'\n')?;
                str::from_utf8(&line[..end]).ok()?.parse::<u32>().ok()
            };
            match number(rest) > number(self.format) {
                true => Error::NewerFormat(self.title),
                false => Error::Malformed(self.title),
            }
        })
    }
}
