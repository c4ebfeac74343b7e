//! `tilefleet check`

use crate::support::*;

const CHECK: [&str; 3] = ["check", "-f", "-"];
const MANIFEST: &str = "\
apiVersion: tilefleet.dev/v1alpha1
kind: TileCacheCluster
metadata:
  name: maps
spec:
  layers:
    - name: streets
      format: png
      attribution: Zürich
      source:
        xyz:
          url: http://tiles/{z}/{x}/{y}.png?key=sesame
  pools:
    - name: fast
      cacheCapacity: 4Gi
";

fn edited(from: &str, to: &str) -> String {
    assert!(MANIFEST.contains(from), "{from}");
    MANIFEST.replace(from, to)
}

#[tokio::test]
async fn each_fault_is_named_with_its_field_and_no_credential() {
    let twin = "    - {name: streets, format: pbf, source: {xyz: {url: 'http://b/{quadkey}'}}}\n  pools:";
    let in_layer = |line: &str| ("format: png", format!("format: png\n      {line}"));
    let in_pool = |line: &str| ("4Gi", format!("4Gi\n      {line}"));
    for ((from, to), expected) in [
        (
            ("cacheCapacity", "cacheCapasity".into()),
            "spec.pools[0].cacheCapasity: unknown field; did you mean cacheCapacity?",
        ),
        (("4Gi", "4GB".into()), "spec.pools[0].cacheCapacity: \"4GB\" is not a quantity"),
        (("4Gi", "512".into()), "spec.pools[0].cacheCapacity: is 512 bytes"),
        (("{z}/", String::new()), "spec.layers[0].source.xyz.url: has no {z}"),
        (("  pools:", twin.into()), "spec.layers[1].name: \"streets\" is also the name of spec.layers[0]"),
        (("format: png", "format: PNG".into()), "spec.layers[0].format: unknown value \"PNG\"; did you mean png?"),
        (("name: maps", "name: Maps".into()), "metadata.name: names a Service"),
        (("v1alpha1", "v1".into()), "apiVersion: must be tilefleet.dev/v1alpha1"),
        (("CacheCluster", "Cache".into()), "kind: must be TileCacheCluster"),
        (("name: streets", "name: a/b".into()), "spec.layers[0].name: must be letters"),
        (("      format", "\tformat".into()), "found a tab at line 7"),
        (in_layer("format: pbf"), "line 9"),
        (in_layer("ttl: 60"), "spec.layers[0].ttl: must be a duration with a unit"),
        (in_layer("revision: 2026"), "spec.layers[0].revision: must be text; put it in quotes"),
        (in_layer("pools: [fats]"), "spec.layers[0].pools[0]: there is no pool \"fats\"; did you mean fast?"),
        (in_layer("maxZoom: 31"), "spec.layers[0].maxZoom: must be at most 30"),
        (in_layer("bounds: [45, 100, 47, 110]"), "spec.layers[0].bounds: must be west, south, east, north in degrees"),
        (in_layer("grids: [WebMercator]"), "spec.layers[0].grids[0]: there is no grid \"WebMercator\"; did you mean"),
        (in_layer("grids: [WebMercatorQuad, WorldCRS84Quad]"), "spec.layers[0].grids: an xyz source has one grid"),
        (
            in_layer("dimensions: [{name: BBOX, default: a}]"),
            "spec.layers[0].dimensions[0].name: already has a meaning",
        ),
        (
            in_layer("dimensions: [{name: t, default: a, values: [b]}]"),
            "dimensions[0].default: must be one of its listed",
        ),
        (("      format: png\n", String::new()), "spec.layers[0].format: is required"),
        (("source:", "source:\n        mbtiles: {path: a}".into()), "spec.layers[0].source: needs exactly one of"),
        (("xyz:", "wms:\n          layers: [a]".into()), "spec.layers[0].source.wms.url: has a placeholder for a tile"),
        (("xyz:", "xyz:\n          headers: {Key: \"sesame\\n\"}".into()), "source.xyz.headers.Key: must be one line"),
        (
            ("spec:", "spec:\n  sourceLimits: [{host: tile, maxConcurrent: 1}]".into()),
            "sourceLimits[0].host: no source is on",
        ),
        (
            ("spec:", "spec:\n  grids: [{name: g, crs: '3006', extent: [0, 0, 1, 1]}]".into()),
            "spec.grids[0].crs: must be an EPSG",
        ),
        (("spec:", "spec:\n  publicUrl: maps.example".into()), "spec.publicUrl: must be an HTTP or HTTPS address"),
        (in_pool("replicas: -1"), "spec.pools[0].replicas: must be at least 0"),
        (in_pool("replicas: '2'"), "spec.pools[0].replicas: must be a whole number; leave out the quotes"),
        (in_pool("replicas: 2.0"), "spec.pools[0].replicas: must be a whole number, with no decimal point"),
        (in_pool("entry: false"), "spec.pools: every pool has entry: false"),
        (in_pool("podTemplate: {spec: {nodeSelecter: {a: b}}}"), "spec.pools[0].podTemplate.spec.nodeSelecter: "),
    ] {
        let message = refusal(&CHECK, edited(from, &to).as_bytes()).await;
        assert!(message.contains(expected) && !message.contains("sesame"), "{expected}\n{message}");
    }
}

#[tokio::test]
async fn all_faults_are_named_in_one_pass_and_once() {
    let manifest = edited("{z}/", "").replace("attribution", "atribution").replace("4Gi", "[]").replace("png\n", "7\n");
    let message = refusal(&CHECK, manifest.as_bytes()).await;
    let fields: Vec<_> = message.lines().skip(1).map(|line| line.trim().split(':').next().unwrap()).collect();
    let layer = ["atribution", "format", "source.xyz.url"].map(|field| format!("spec.layers[0].{field}"));
    assert_eq!(fields, [&layer[0], &layer[1], "spec.pools[0].cacheCapacity", &layer[2]]);
}

#[tokio::test]
async fn a_manifest_reads_the_same_however_it_was_saved() {
    let marked = format!("\u{feff}{}", MANIFEST.replace('\n', "\r\n"));
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<_>>();
    for saved in [
        MANIFEST.into(),
        MANIFEST.replace('\n', "\n\n").into_bytes(),
        format!("---\n# a comment\n---\napiVersion: v1\nkind: Secret\n---\n{MANIFEST}---\n").into_bytes(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(MANIFEST, u16::to_le_bytes),
        MANIFEST.replace('\n', "\r").into_bytes(),
        marked.into_bytes(),
    ] {
        let output = run(&CHECK, &saved).await;
        assert_eq!(output.stdout, b"maps is valid (layers: streets; pools: fast)\n", "{output:?}");
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, saved).unwrap();
        let path = file.path().to_str().unwrap();
        let served = Served::start(&["-f", path], &[], "").await;
        assert!(served.nodes[0].get("streets.json").await.text().contains("\"Zürich\""));
        let output = run(&["simulate", "-", "-f", path], b"ms,z,x,y\n0,1,0,0\n").await;
        assert!(output.status.success(), "{output:?}");
    }
}

#[tokio::test]
async fn a_file_that_is_no_manifest_gets_its_cause() {
    let latin1: Vec<u8> = MANIFEST.chars().map(|c| c as u8).collect();
    for (input, cause) in [
        (latin1, "line 9 is neither UTF-8 nor UTF-16"),
        (format!("Our tile cache\n\n{MANIFEST}").into(), "line 1 seems to be a title"),
        (format!("```yaml\n{MANIFEST}```\n").into(), "line 1 is a Markdown fence"),
        (MANIFEST.replace("  ", "\u{a0} ").into(), "line 4 has a no-break space"),
        (edited("  name: maps", "\u{a0}\u{a0}name: maps").into(), "line 4 has a no-break space"),
        (edited("apiVersion: ", "apiVersion:\u{a0}").into(), "line 1 has a no-break space"),
        (b"// ours\n{\n\"kind\": \"TileCacheCluster\"}".to_vec(), "line 1 is a comment only if it starts with #"),
        (Vec::new(), "holds no document"),
        (b"just words".to_vec(), "holds no document"),
        (b"[".repeat(100_000), "not valid YAML"),
        (vec![b'#'; 9 << 20], "larger than 8 MiB"),
    ] {
        let message = refusal(&CHECK, &input).await;
        assert!(message.contains(cause), "{message}");
    }
    assert!(refusal(&["check", "-f", "missing.yaml"], b"").await.contains("cannot read missing.yaml"));
}

#[tokio::test]
async fn every_example_cluster_is_valid() {
    let files = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/examples")).unwrap();
    let texts = files.filter_map(|file| std::fs::read_to_string(file.unwrap().path()).ok());
    let clusters: Vec<_> = texts.filter(|text| text.contains("\nkind: TileCache")).collect();
    assert!(!clusters.is_empty());
    for text in clusters {
        let output = run(&CHECK, text.as_bytes()).await;
        assert!(output.status.success(), "{output:?}");
    }
}

#[tokio::test]
async fn many_layers_may_share_one_anchor() {
    let more: Vec<_> = (0..200).map(|number| format!("    - {{<<: *first, name: l{number}}}\n")).collect();
    let manifest =
        edited("- name: streets", "- &first\n      name: streets").replace("  pools:", &(more.concat() + "  pools:"));
    let output = run(&CHECK, manifest.as_bytes()).await;
    assert!(output.status.success(), "{output:?}");
}

#[tokio::test]
async fn a_task_is_checked_against_the_cluster_beside_it_and_is_no_cluster_to_serve() {
    let task = |layer: &str| {
        let spec = format!("{{cluster: maps, action: Purge, layer: {layer}}}");
        format!(
            "apiVersion: tilefleet.dev/v1alpha1\nkind: TileCacheTask\nmetadata: {{generateName: t-}}\nspec: {spec}\n"
        )
    };
    assert!(run(&CHECK, format!("{MANIFEST}---\n{}", task("streets")).as_bytes()).await.status.success());
    let complaint = refusal(&CHECK, format!("{}---\n{MANIFEST}", task("street")).as_bytes()).await;
    assert!(complaint.contains("t-: spec.layer: there is no layer street; did you mean streets?"), "{complaint}");
    assert!(refusal(&["serve", "-f", "-"], task("streets").as_bytes()).await.contains("holds 0 clusters"));
}
