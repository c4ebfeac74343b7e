//! Turns a file, however it was saved, into lines of text.

use std::{
    borrow::Cow,
    io::{self, BufRead, BufReader, Cursor, Read},
};

use encoding_rs::{UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;

use super::Error;

const MAX_LINE_BYTES: usize = 64 << 10;

/// A line's number, and its text unless it is too long.
type Line<'a> = (u64, Option<Cow<'a, str>>);

pub(super) struct Lines<'a> {
    input: BufReader<Box<dyn Read + 'a>>,
    line: Vec<u8>,
    number: u64,
    after_carriage_return: bool,
}

impl<'a> Lines<'a> {
    pub fn new(input: impl Read + 'a) -> Result<Self, Error> {
        let (mut start, mut input) = peek(input)?;
        if start.starts_with(b"\x1f\x8b") {
            (start, input) = peek(MultiGzDecoder::new(input))?;
        }
        let encoding = match start[..] {
            [b'P', b'K', 3, 4] => return Err(Error::Packed("a zip archive or a spreadsheet")),
            [0x28, 0xb5, 0x2f, 0xfd] => return Err(Error::Packed("compressed with zstd")),
            [0xfd, b'7', b'z', b'X'] => return Err(Error::Packed("compressed with xz")),
            [b'B', b'Z', b'h', b'1'..=b'9'] => return Err(Error::Packed("compressed with bzip2")),
            // UTF-16 with no byte-order mark. The decoder finds the marked kinds itself.
            [1..=255, 0, 1..=255, 0] => Some(UTF_16LE),
            [0, 1..=255, 0, 1..=255] => Some(UTF_16BE),
            _ => None,
        };
        let text = DecodeReaderBytesBuilder::new().encoding(encoding).bom_override(true).strip_bom(true).build(input);
        Ok(Self { input: BufReader::new(Box::new(text)), line: Vec::new(), number: 0, after_carriage_return: false })
    }

    /// A line ends with LF, CRLF or CR.
    pub fn next_line(&mut self) -> io::Result<Option<Line<'_>>> {
        self.line.clear();
        if std::mem::take(&mut self.after_carriage_return) && self.input.fill_buf()?.starts_with(b"\n") {
            self.input.consume(1);
        }
        loop {
            let buffer = self.input.fill_buf()?;
            if buffer.is_empty() {
                if self.line.is_empty() {
                    return Ok(None);
                }
                break;
            }
            let end = buffer.iter().position(|byte| matches!(byte, b'\n' | b'\r'));
            let length = end.unwrap_or(buffer.len());
            if self.line.len() <= MAX_LINE_BYTES {
                self.line.extend_from_slice(&buffer[..length]);
            }
            self.after_carriage_return = buffer.get(length) == Some(&b'\r');
            self.input.consume(length + usize::from(end.is_some()));
            if end.is_some() {
                break;
            }
        }
        self.number += 1;
        Ok(Some((self.number, (self.line.len() <= MAX_LINE_BYTES).then(|| text_of(&self.line)))))
    }
}

/// Bytes that are not UTF-8 are read as Latin-1, so that names in any code page stay distinct.
fn text_of(line: &[u8]) -> Cow<'_, str> {
    if let Ok(text) = str::from_utf8(line) {
        return text.into();
    }
    (line.utf8_chunks())
        .flat_map(|chunk| chunk.valid().chars().chain(chunk.invalid().iter().copied().map(char::from)))
        .collect()
}

/// The first four bytes, and the whole input.
fn peek<'a>(mut input: impl Read + 'a) -> io::Result<(Vec<u8>, Box<dyn Read + 'a>)> {
    let mut start = Vec::new();
    input.by_ref().take(4).read_to_end(&mut start)?;
    Ok((start.clone(), Box::new(Cursor::new(start).chain(input))))
}
