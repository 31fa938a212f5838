//! Splitting text into lines, in bounded memory.

use std::fmt::Write;
use std::io::{self, BufRead, BufReader, Read};

/// Longer lines are cut and marked. Servers refuse request lines of a fraction of this.
pub(super) const MAX_LINE: usize = 256 * 1024;

/// One line that is not blank, without its ending.
#[derive(Clone, Default)]
pub(super) struct Line {
    /// Counted from 1, as an editor does.
    pub number: u64,
    pub text: String,
    pub cut: bool,
}

/// Lines ended by LF, CRLF or CR.
pub(super) struct Lines<R> {
    source: BufReader<R>,
    bytes: Vec<u8>,
    number: u64,
    after_cr: bool,
}

impl<R: Read> Lines<R> {
    pub fn new(source: R) -> Self {
        let source = BufReader::with_capacity(128 * 1024, source);
        Self {
            source,
            bytes: Vec::new(),
            number: 0,
            after_cr: false,
        }
    }

    /// Reads the next line that is not blank into `line`. False at the end.
    pub fn next(&mut self, line: &mut Line) -> io::Result<bool> {
        while self.read_bytes()? {
            // Files joined with `cat` have byte-order marks in the middle, and a log truncated
            // under its writer starts with zeros.
            let mut bytes = self
                .bytes
                .strip_prefix("\u{feff}".as_bytes())
                .unwrap_or(&self.bytes);
            while let [0 | 0x1a, rest @ ..] = bytes {
                bytes = rest;
            }
            line.text.clear();
            match str::from_utf8(bytes) {
                Ok(text) => line.text.push_str(text),
                Err(_) => escape(bytes, &mut line.text),
            }
            if !line.text.trim_start().is_empty() {
                line.number = self.number;
                line.cut = self.bytes.len() > MAX_LINE;
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn read_bytes(&mut self) -> io::Result<bool> {
        self.bytes.clear();
        self.number += 1;
        loop {
            let buffer = self.source.fill_buf()?;
            let Some(&first) = buffer.first() else {
                return Ok(!self.bytes.is_empty());
            };
            if std::mem::take(&mut self.after_cr) && first == b'\n' {
                self.source.consume(1);
                continue;
            }
            let end = memchr::memchr2(b'\n', b'\r', buffer);
            let length = end.unwrap_or(buffer.len());
            let room = MAX_LINE + 1 - self.bytes.len();
            self.bytes.extend_from_slice(&buffer[..length.min(room)]);
            self.after_cr = buffer.get(length) == Some(&b'\r');
            self.source.consume(length + usize::from(end.is_some()));
            if end.is_some() {
                return Ok(true);
            }
        }
    }
}

/// Percent-encodes what is not UTF-8, so that keys in a legacy code page stay distinct.
fn escape(bytes: &[u8], text: &mut String) {
    for chunk in bytes.utf8_chunks() {
        text.push_str(chunk.valid());
        for byte in chunk.invalid() {
            let _ = write!(text, "%{byte:02X}");
        }
    }
}
