//! Whole entries on their way to another node: four bytes of length, a list in JSON, then the bodies.

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tilefleet_core::{Millis, purge::Provenance, replacement::Record, tile::TileKey, wire};

use crate::{
    clock,
    content::Label,
    node::Node,
    tile::{Tile, Validator},
};

/// `POST` a parcel to it, followed by `/{bytes}`: how much the receiver may evict for it. The answer
/// is how much it did evict. A node that is leaving too answers 503.
pub(crate) const PARCELS_PATH: &str = "/v1/parcels";
/// Followed by `/{key}`: a parcel of that entry, or 404. A node that has no more use for it lets it go.
pub(crate) const RECALL_PATH: &str = "/v1/recall";

pub(crate) struct Entry {
    pub key: TileKey,
    pub tile: Arc<Tile>,
    pub record: Record,
}

#[derive(Serialize, Deserialize)]
struct List {
    items: Vec<Item>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Item {
    key: TileKey,
    age_ms: u64,
    record: Record,
    validator: Option<Validator>,
    provenance: Provenance,
    content: Option<Label>,
}

pub(crate) fn pack(entries: &[Entry], now: Millis) -> Vec<u8> {
    let item = |Entry { key, tile, record }: &Entry| Item {
        key: *key,
        age_ms: now.saturating_sub(tile.fetched_at),
        record: *record,
        validator: tile.validator.clone(),
        provenance: tile.provenance.clone(),
        content: tile.content.as_ref().map(Label::of),
    };
    let list = wire::encode(&List { items: entries.iter().map(item).collect() });
    let length = (list.len() as u32).to_be_bytes();
    let bodies = entries.iter().filter_map(|entry| Some(&entry.tile.content.as_ref()?.body[..]));
    [&length[..], &list].into_iter().chain(bodies).collect::<Vec<_>>().concat()
}

/// All of the entries or, if anything is amiss, none.
pub(crate) fn unpack(parcel: &[u8], now: Millis) -> Option<Vec<Entry>> {
    let (length, mut rest) = parcel.split_first_chunk()?;
    let list: List = wire::decode(rest.split_off(..u32::from_be_bytes(*length) as usize)?).ok()?;
    let mut entries = Vec::new();
    for Item { key, age_ms, record, validator, provenance, content } in list.items {
        let content = match content {
            None => None,
            Some(label) => {
                // A copy, or each tile would keep the whole parcel in memory.
                let body = Bytes::copy_from_slice(rest.split_off(..label.length)?);
                Some(label.put_on(body)?)
            }
        };
        entries.push(Entry {
            key,
            tile: Arc::new(Tile {
                content,
                fetched_at: now.saturating_sub(age_ms),
                validator,
                provenance,
                prefetch: None,
            }),
            record,
        });
    }
    rest.is_empty().then_some(entries)
}

impl Node {
    /// Stores the entries of the layers that this node serves, until `allowance` bytes have made way.
    /// Returns how many did.
    pub fn take_in(&self, entries: Vec<Entry>, allowance: u64) -> u64 {
        let (view, now, mut displaced) = (self.view.load(), clock::now(), 0);
        for entry in entries.into_iter().filter(|entry| view.layer_of(entry.key).is_some()) {
            if !self.store.purges.spares(entry.key, &entry.tile) {
                continue;
            }
            if self.store.get(entry.key).is_none_or(|held| entry.tile.is_newer_than(&held)) {
                self.save_to_disk(entry.key, &entry.tile);
            }
            if displaced < allowance {
                displaced += self.store.adopt(entry, now);
            }
        }
        // The plan may make another node their home by now, which will then want them.
        self.recalls.keep_asking(now);
        displaced
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn entries_arrive_whole_and_no_younger_or_not_at_all() {
        let image = crate::raster::transparent(4);
        let entry = |key: &str, content| Entry {
            key: key.parse().unwrap(),
            tile: Arc::new(Tile {
                content,
                fetched_at: 400,
                validator: Some(Validator::ETag("\"v\"".into())),
                provenance: Provenance::default(),
                prefetch: None,
            }),
            record: Record::default(),
        };
        let parcel = pack(&[entry("1/0/0/0", None), entry("1.2.3/4/5/6", Some(image.clone()))], 1000);
        let entries = unpack(&parcel, 5000).unwrap();
        let (empty, full) = (&entries[0].tile, entries[1].tile.content.as_ref().unwrap());
        assert!(empty.content.is_none() && matches!(&empty.validator, Some(Validator::ETag(tag)) if &**tag == "\"v\""));
        assert_eq!((empty.fetched_at, entries[1].key), (4400, "1.2.3/4/5/6".parse().unwrap()));
        assert_eq!((&full.body, &full.etag), (&image.body, &image.etag));

        assert!((0..parcel.len()).all(|length| unpack(&parcel[..length], 0).is_none()));
        assert!(unpack(&[&parcel[..], b"x"].concat(), 0).is_none());
    }
}
