//! A tile as entries on disk. A large one is split, so that blocks and write buffers can be small.
//!
//! The first entry is named by the tile's key and has a head in JSON. The names of the others hold
//! a digest of the whole body, so that parts of two versions can never be joined.

use std::io::{self, Read, Write};

use bytes::Bytes;
use foyer::Code;
use serde::{Deserialize, Serialize};
use tilefleet_core::{Millis, purge::Provenance, tile::TileKey};
use xxhash_rust::xxh3::xxh3_128;

use crate::{
    content::{Label, MAX_TILE_BYTES},
    tile::{Tile, Validator},
};

/// Only a source's outlandish validator could make it longer.
const MAX_HEAD_BYTES: usize = 64 << 10;

/// One entry's value: two lengths of four bytes, the head, and a piece of the body.
#[derive(Clone, Debug, Default)]
pub(super) struct Part {
    head: Vec<u8>,
    pub body: Bytes,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Head {
    /// Unix time.
    fetched_at: Millis,
    provenance: Provenance,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    validator: Option<Validator>,
    content: Option<Label>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    split: Option<Split>,
}

#[derive(Serialize, Deserialize)]
struct Split {
    digest: String,
    parts: u16,
}

/// The tile's entries with their names, the first one last: once that is found, all were written.
pub(super) fn entries(key: TileKey, tile: &Tile, part_bytes: usize) -> Option<Vec<(String, Part)>> {
    let body = tile.content.as_ref().map(|content| content.body.clone()).unwrap_or_default();
    let head = Head {
        fetched_at: tile.fetched_at,
        provenance: tile.provenance.clone(),
        validator: tile.validator.clone(),
        content: tile.content.as_ref().map(Label::of),
        split: (body.len() > part_bytes).then(|| Split {
            digest: format!("{:032x}", xxh3_128(&body)),
            parts: body.len().div_ceil(part_bytes) as u16,
        }),
    };
    let mut pieces = body.chunks(part_bytes).map(|piece| body.slice_ref(piece));
    let text = serde_json::to_vec(&head).ok().filter(|text| text.len() <= MAX_HEAD_BYTES)?;
    let first = Part { head: text, body: pieces.next().unwrap_or_default() };
    let rest = head.further_names(key).zip(pieces.map(Part::bare));
    Some(rest.chain([(key.to_string(), first)]).collect())
}

impl Head {
    /// The body's length if it is split, or else 0.
    pub fn split_bytes(&self) -> usize {
        self.split.as_ref().and(self.content.as_ref()).map_or(0, |label| label.length)
    }

    pub fn further_names(&self, key: TileKey) -> impl Iterator<Item = String> {
        self.split
            .iter()
            .flat_map(move |Split { digest, parts }| (1..*parts).map(move |n| format!("{key}#{digest}#{n}")))
    }

    pub fn into_tile(self, mut pieces: Vec<Bytes>) -> Option<Tile> {
        let body = if pieces.len() == 1 { pieces.pop()? } else { pieces.concat().into() };
        let content = match self.content {
            None => None,
            Some(label) => Some(label.put_on(body)?),
        };
        let Self { fetched_at, provenance, validator, .. } = self;
        Some(Tile { content, fetched_at, validator, prefetch: None, provenance })
    }
}

impl Part {
    pub fn bare(body: Bytes) -> Self {
        Self { head: Vec::new(), body }
    }

    pub fn head(&self) -> Option<Head> {
        serde_json::from_slice(&self.head).ok()
    }

    fn read(reader: &mut impl Read) -> io::Result<Self> {
        let mut lengths = [[0; 4]; 2];
        reader.read_exact(lengths.as_flattened_mut())?;
        let [head, body] = lengths.map(|length| u32::from_le_bytes(length) as usize);
        if head > MAX_HEAD_BYTES || body > MAX_TILE_BYTES {
            return Err(io::ErrorKind::InvalidData.into());
        }
        let (mut head, mut body) = (vec![0; head], vec![0; body]);
        reader.read_exact(&mut head)?;
        reader.read_exact(&mut body)?;
        Ok(Self { head, body: body.into() })
    }
}

impl Code for Part {
    fn encode(&self, writer: &mut impl Write) -> foyer::Result<()> {
        let lengths = [self.head.len(), self.body.len()].map(|length| (length as u32).to_le_bytes());
        let fields = [lengths.as_flattened(), &self.head, &self.body];
        fields.into_iter().try_for_each(|field| writer.write_all(field)).map_err(foyer::Error::io_error)
    }

    fn decode(reader: &mut impl Read) -> foyer::Result<Self> {
        Self::read(reader).map_err(foyer::Error::io_error)
    }

    fn estimated_size(&self) -> usize {
        8 + self.head.len() + self.body.len()
    }
}
