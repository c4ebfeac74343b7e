//! Reads a file that a command was given.

use std::{fs::File, io::Read, path::Path};

/// `-` is standard input. It stops one byte past `limit`, so that the caller can tell a file that is too large.
pub fn read(path: &Path, limit: usize) -> std::io::Result<Vec<u8>> {
    let input: Box<dyn Read> = if path == "-" { Box::new(std::io::stdin()) } else { Box::new(File::open(path)?) };
    let mut bytes = Vec::new();
    input.take(limit as u64 + 1).read_to_end(&mut bytes)?;
    Ok(bytes)
}
