//! Validates sources and their limits.

use std::{collections::BTreeMap, time::Duration};

use super::{MINUTE, Validator};
use crate::{
    grid::Grid,
    settings::{Endpoint, Layer, Source, WmsSource},
    spec::{
        HttpSpec, LayerSpec, PmtilesSpec, SourceLimit, SourceSpec, TileFormat, WmsSpec, WmsVersion, fault::printable,
        shape::advice,
    },
    url_template::{TemplateError, UrlTemplate, expand},
    wms::MAX_IMAGE_SIDE,
};

const MAX_HEADERS: usize = 32;
const MAX_HEADER_BYTES: usize = 8192;
const OUR_HEADERS: [&str; 7] = [
    "accept-encoding",
    "connection",
    "content-length",
    "if-modified-since",
    "if-none-match",
    "range",
    "transfer-encoding",
];

impl Validator<'_> {
    /// `path` is the layer's.
    pub(super) fn source(&mut self, path: &str, layer: &LayerSpec, grids: &[Grid]) -> Option<Source> {
        let at = |field: &str| format!("{path}.{field}");
        let source = match &layer.source {
            SourceSpec { xyz: Some(xyz), wms: None, mbtiles: None, pmtiles: None } => {
                let dimensions: Vec<_> = layer.dimensions.iter().flatten().map(|dimension| &*dimension.name).collect();
                self.endpoint(&at("source.xyz"), UrlTemplate::for_tiles(&xyz.url, &dimensions), &xyz.http)
                    .map(Source::Xyz)
            }
            SourceSpec { xyz: None, wms: Some(wms), mbtiles: None, pmtiles: None } => {
                self.wms(&at("source.wms"), wms, layer.format, grids).map(Source::Wms)
            }
            SourceSpec { xyz: None, wms: None, mbtiles: Some(mbtiles), pmtiles: None } => {
                Some(Source::Mbtiles(mbtiles.path.clone().into()))
            }
            SourceSpec { xyz: None, wms: None, mbtiles: None, pmtiles: Some(pmtiles) } => {
                self.pmtiles(&at("source.pmtiles"), pmtiles)
            }
            _ => {
                self.faults.add(at("source"), "needs exactly one of xyz, wms, mbtiles and pmtiles");
                return None;
            }
        };
        let (is_wms, is_xyz) = (layer.source.wms.is_some(), layer.source.xyz.is_some());
        let is_archive = !is_wms && !is_xyz;
        for (is_wrong, field, cause) in [
            (!is_archive && layer.format.is_none(), "format", "is required"),
            (is_wms && layer.format == Some(TileFormat::Pbf), "format", "must be an image format for a WMS source"),
            (is_xyz && grids.len() > 1, "grids", "an xyz source has one grid; only a WMS source can draw several"),
            (is_archive && grids != [Grid::web_mercator()], "grids", "an archive is always in WebMercatorQuad"),
            (is_archive && layer.dimensions.iter().flatten().count() > 0, "dimensions", "an archive has none"),
        ] {
            if is_wrong {
                self.faults.add(at(field), cause);
            }
        }
        source
    }

    fn wms(&mut self, path: &str, wms: &WmsSpec, format: Option<TileFormat>, grids: &[Grid]) -> Option<WmsSource> {
        let styles = wms.styles.clone().unwrap_or_default();
        if !styles.is_empty() && styles.len() != wms.layers.len() {
            self.faults.add(format!("{path}.styles"), "needs one entry for each of layers; \"\" is the default style");
        }
        let (metatile, gutter) = (wms.metatile.unwrap_or(4), wms.gutter.unwrap_or(32));
        if let Some(grid) =
            grids.iter().find(|grid| grid.tile_size * u32::from(metatile) + 2 * u32::from(gutter) > MAX_IMAGE_SIDE)
        {
            let cause = format!("with the gutter, a block of {} would be over {MAX_IMAGE_SIDE} pixels wide", grid.name);
            self.faults.add(format!("{path}.metatile"), cause);
        }
        Some(WmsSource {
            endpoint: self.endpoint(path, UrlTemplate::fixed(&wms.url), &wms.http)?,
            layers: wms.layers.clone(),
            styles,
            version: wms.version.unwrap_or(WmsVersion::V130),
            transparent: wms.transparent.unwrap_or(format != Some(TileFormat::Jpeg)),
            metatile,
            gutter,
        })
    }

    fn pmtiles(&mut self, path: &str, pmtiles: &PmtilesSpec) -> Option<Source> {
        match (&pmtiles.path, &pmtiles.url, &pmtiles.http) {
            (None, Some(url), http) => self.endpoint(path, UrlTemplate::fixed(url), http).map(Source::PmtilesUrl),
            (Some(file), None, HttpSpec { headers: None, timeout: None }) => Some(Source::PmtilesFile(file.into())),
            _ => {
                self.faults.add(path, "needs either path alone, or url with any headers and timeout");
                None
            }
        }
    }

    fn endpoint(&mut self, path: &str, url: Result<UrlTemplate, TemplateError>, http: &HttpSpec) -> Option<Endpoint> {
        let timeouts = Duration::from_millis(10)..=10 * MINUTE;
        let timeout = self.duration(&format!("{path}.timeout"), http.timeout.as_deref(), &timeouts);
        let headers = self.headers(&format!("{path}.headers"), &http.headers.clone().unwrap_or_default());
        let in_headers = http.headers.iter().flatten().flat_map(|(_, value)| value.split("${").skip(1));
        let names =
            url.iter().flat_map(UrlTemplate::variables).chain(in_headers.filter_map(|rest| rest.split('}').next()));
        let filled = names.filter_map(|name| self.plain_value(name)).collect();
        let url = (url.and_then(|url| url.fill(|name| self.plain_value(name))))
            .and_then(|url| url.check().map(|()| url))
            .map_err(|cause| self.faults.add(format!("{path}.url"), cause))
            .ok()?;
        Some(Endpoint { url, timeout: timeout.unwrap_or(Source::DEFAULT_TIMEOUT), headers, filled })
    }

    fn headers(&mut self, path: &str, headers: &BTreeMap<String, String>) -> BTreeMap<String, String> {
        if headers.len() > MAX_HEADERS {
            self.faults.add(path, format!("has more than {MAX_HEADERS} entries"));
        }
        let mut checked = BTreeMap::new();
        for (name, value) in headers {
            let (field, name) = (format!("{path}.{}", printable(name)), name.to_ascii_lowercase());
            let is_token =
                !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || "!#$%&'*+-.^_`|~".contains(c));
            match expand(value, |name| self.plain_value(name).filter(|value| !value.contains("${"))) {
                _ if !is_token || name.len() > 256 => self.faults.add(field, "is not a header's name"),
                _ if OUR_HEADERS.contains(&name.as_str()) => self.faults.add(field, "is set by the cache itself"),
                _ if checked.contains_key(&name) => self.faults.add(field, "is given twice"),
                Ok((value, _)) if value.len() > MAX_HEADER_BYTES || value.contains(char::is_control) => {
                    self.faults.add(field, format!("must be one line of at most {MAX_HEADER_BYTES} bytes"));
                }
                Ok((value, _)) => drop(checked.insert(name, value)),
                Err(cause) => self.faults.add(field, cause),
            }
        }
        checked
    }

    /// Plain values are filled in here, so that changing one changes the layer's id. Kubernetes
    /// expands `$(OTHER)` in a value, so those are left for the node to read.
    fn plain_value(&self, name: &str) -> Option<String> {
        let variable = self.spec.env.iter().flatten().find(|variable| variable.name == name)?;
        variable.value.clone().filter(|value| !value.contains("$("))
    }

    pub(super) fn source_limits(&mut self, layers: &[Layer]) -> Vec<SourceLimit> {
        const UNKNOWN: &str = "65535";
        let endpoints = layers.iter().filter_map(|layer| layer.source.endpoint());
        let urls: Vec<_> = endpoints.filter_map(|endpoint| endpoint.url.bind(|_| Some(UNKNOWN.into())).ok()).collect();
        // A host from the environment, or of a layer with a fault, might be the one that a limit names.
        let are_all_known = layers.len() == self.spec.layers.len()
            && urls
                .iter()
                .all(|url| !url.base().authority().contains(UNKNOWN) && url.base().host_str() != Some("0.0.255.255"));
        let hosts: Vec<_> = urls.iter().filter_map(|url| url.base().host_str()).collect();

        let limits = self.spec.source_limits.clone().unwrap_or_default();
        for (index, limit) in limits.iter().enumerate() {
            let path = format!("spec.sourceLimits[{index}]");
            if limits[..index].iter().any(|other| other.host.eq_ignore_ascii_case(&limit.host)) {
                self.faults.add(format!("{path}.host"), "has another entry above");
            } else if are_all_known && !urls.iter().any(|url| limit.applies_to(url.base())) {
                self.faults
                    .add(format!("{path}.host"), format!("no source is on this host; {}", advice(&limit.host, &hosts)));
            }
            if limit.requests_per_second.is_none() && limit.max_concurrent.is_none() {
                self.faults.add(path, "needs requestsPerSecond, maxConcurrent or both");
            }
        }
        limits
    }
}
